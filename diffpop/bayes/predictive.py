"""Predictive checks: could the model have produced counts like the real ones?"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from diffpop._errors import InputError
from diffpop.bayes.chains import new_key
from diffpop.bayes.density import complete
from diffpop.bayes.priors import draw_priors, priors_for, slot_of
from diffpop.data import Surveys
from diffpop.diagnostics.replicates import simulate_counts
from diffpop.growth import Law
from diffpop.inference.fitting import checked_options
from diffpop.inference.problem import Problem, prepare
from diffpop.inference.uncertainty import generator
from diffpop.results.interval import central
from diffpop.results.tables import with_warnings


class Check(NamedTuple):
    """A feature of the real counts, and the same feature of each simulated series.

    `p_value` is the share of the simulated series in which it is larger, with ties halved. Near 0
    or 1, the model cannot reproduce the feature.
    """

    observed: float
    simulated: np.ndarray
    p_value: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """Series simulated at the times of the real surveys, with their losses. Print it for checks.

    Attributes:
        kind: `"prior"` or `"posterior"`: where the parameters came from.
        time: The times of the surveys made.
        observed: The real counts.
        counts: One simulated series a row. Additive errors can make a count negative.
        params: The parameters behind each row, and its `"abundance"` at the last survey.
        scale: That of the model's errors.
    """

    kind: str
    time: np.ndarray
    observed: np.ndarray
    counts: np.ndarray
    params: dict[str, np.ndarray]
    scale: str

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the central interval of each simulated count."""
        return central(self.counts, level)

    def check(self, statistic: Callable[[np.ndarray], Any]) -> Check:
        """Compare any one number computed from a series of counts, such as `numpy.min`."""
        observed = statistic(self.observed)
        if np.ndim(observed) or not np.isfinite(observed):
            raise InputError(f"statistic must give one finite number, not {observed!r}.")
        return _compared(float(observed), np.array([statistic(row) for row in self.counts], float))

    @property
    def checks(self) -> dict[str, Check]:
        """The standard checks. A change is that between two surveys, on the model's scale."""
        rows = np.vstack([self.observed, self.counts])
        if self.scale == "log":
            rows = np.log(np.maximum(rows, self.observed[self.observed > 0].min() / 2))
        gaps = np.diff(self.time)
        drift = (rows[:, -1:] - rows[:, :1]) / gaps.sum()
        changes = (np.diff(rows) - drift * gaps) / np.sqrt(gaps)
        features = {"last count": np.append(self.observed[-1], self.counts[:, -1])}
        if len(gaps) > 2:
            squares = np.maximum(np.sum(changes**2, axis=1), 1e-300)
            features |= {
                "SD of changes": np.sqrt(squares / (len(gaps) - 1)),
                "largest fall": -changes.min(axis=1),
                "autocorrelation of changes": np.sum(changes[:, 1:] * changes[:, :-1], 1) / squares,
            }
        return {name: _compared(float(values[0]), values[1:]) for name, values in features.items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """The features that fewer than 1 in 100 simulated series match, on either side."""
        return tuple(
            f"The {name} ({check.observed:.3g}) is {'higher' if check.p_value < 0.5 else 'lower'} "
            f"than in {max(check.p_value, 1 - check.p_value):.1%} of series simulated from the "
            f"{self.kind}, so the model does not describe these counts well."
            for name, check in self.checks.items()
            if not 0.01 <= check.p_value <= 0.99
        )

    def __repr__(self) -> str:
        lines = [f"{len(self.counts)} series simulated from the {self.kind}"]
        for name, (observed, simulated, p_value) in self.checks.items():
            low, high = central(simulated, 0.95)
            lines.append(
                f"  {name:<28}{observed:>10.4g}   95%: {low:.4g} to {high:.4g}   p = {p_value:.3f}"
            )
        return with_warnings(lines, self.warnings)


def _compared(observed: float, simulated: np.ndarray) -> Check:
    above = (simulated > observed) + 0.5 * (simulated == observed)
    return Check(observed, simulated, float(np.where(np.isnan(simulated), np.nan, above).mean()))


def prior_predictive(
    law: Law | type[Law],
    surveys: Surveys,
    *,
    key: jax.Array,
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Predictive:
    """4,000 series that the priors alone would produce. The arguments are those of `sample`."""
    problem, random = (
        prepare(law, surveys, checked_options(options), check_size=False),
        generator(key),
    )
    values = prior_values(problem, priors_for(problem, priors), random)
    # A prior may put a trace of its mass outside the domain, where the posterior has none.
    inside = np.ones(len(next(iter(values.values()), [0] * 4000)), bool)
    for name, draws in values.items():
        inside &= slot_of(problem.form, name).domain.contains(draws).reshape(len(draws), -1).all(1)
    params = {
        name: np.broadcast_to(value, (len(inside), *problem.form.slot[name].shape))[inside]
        for name, value in complete(values, problem.held, problem.form, np).items()
    }
    return predict("prior", problem, params, random)


def prior_values(
    problem: Problem, priors: Mapping[str, Any], random: np.random.Generator
) -> dict[str, np.ndarray]:
    shapes = {name: slot_of(problem.form, name).shape for name in priors}
    return draw_priors(priors, shapes, new_key(random))


def predict(
    kind: str, problem: Problem, draws: Mapping[str, np.ndarray], random: np.random.Generator
) -> Predictive:
    params = {slot.name: draws[slot.name] for slot in problem.form.slots}
    counts, last = simulate_counts(problem, params, random)
    steps, scale = problem.steps, problem.form.scale
    time, observed = steps.time[steps.seen], steps.count[steps.seen]
    return Predictive(kind, time, observed, counts, params | {"abundance": last}, scale)
