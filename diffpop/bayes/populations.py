"""The posterior of several populations fitted together."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from diffpop._errors import check_choice
from diffpop.bayes.chains import Trace
from diffpop.bayes.posterior import Posterior
from diffpop.bayes.priors import Priors
from diffpop.bayes.samples import Samples

_FEW = 5


class HierarchicalPosterior(Samples):
    """The posterior of several populations. Index it by name for one population's `Posterior`.

    Attributes:
        populations: Their names.
        draws: As in `Posterior`, with the populations on the second axis. For a pooled `r` there
            are also `"r_median"`, `"r_spread"`, and `"r_new"`: the r of one more such population.
        priors: Those of the medians and spreads. Each population's `Posterior` has its own.
    """

    def __init__(
        self,
        members: dict[str, Posterior],
        common: dict[str, np.ndarray],
        priors: Priors,
        trace: Trace,
        target_accept: float,
    ) -> None:
        self._members, self._main, self.populations = members, tuple(common), tuple(members)
        each = [member.draws for member in members.values()]
        own = {name: np.stack([draws[name] for draws in each], axis=1) for name in each[0]}
        super().__init__(common | own, priors, trace, target_accept)

    def __getitem__(self, population: str | int) -> Posterior:
        if isinstance(population, int) and population not in self._members:
            return list(self._members.values())[population]
        if population not in self._members:
            check_choice("The population", population, map(str, self._members))
        return self._members[population]

    @cached_property
    def log_likelihood(self) -> dict[str, np.ndarray]:
        """That of each population's `Posterior`, by the population's name."""
        return {name: one.log_likelihood["count"] for name, one in self._members.items()}

    def _title(self) -> str:
        return f"{len(self._members)} populations, {self[0]._title()}"

    def _entry(self, name: str, index: tuple[int, ...]) -> str:
        first = () if name in self._main else (str(self.populations[index[0]]),)
        return ", ".join([*first, *map(str, index[len(first) :])])

    def _cautions(self) -> Sequence[str]:
        cautions = [f"{n}: {text}" for n, one in self._members.items() for text in one._cautions()]
        if len(self._members) < _FEW:
            cautions.insert(0, f"With under {_FEW} populations, a spread owes much to its prior.")
        return cautions

    def _for_arviz(self) -> tuple[dict[str, Any], Mapping[str, list[str]], Mapping[str, Any]]:
        dims = {name: ["population"] for name in self.draws if name not in self._main}
        return {}, dims, {"population": list(self.populations)}
