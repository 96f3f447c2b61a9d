"""What a projection or an ensemble leaves on record."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float


class Run(eqx.Module):
    """One path of the population. Time 0 is the start, and step t leads from time t to t + 1.

    Attributes:
        total: All animals at each time, shape (steps + 1,).
        removed: Animals taken in each step, by the name of the process, shape (steps,).
        added: Animals brought in, in the same way.
        observed: The values of the functions given as `observe`, at each time.
        valid: False if the run broke, through a bad parameter or a count too large to hold. Its
            numbers are NaN from there on. A comparison with NaN is false, so check this flag.
        counts: Animals at each time on the axes (region, sex, class). In an ensemble this and
            the five below are kept only with `structure=True`.
        removed_by_class: `removed` on the axes (step, region, sex, class).
        added_by_class: `added`, in the same way.
        births: Births in each step, by the name of the process.
        deaths: Natural deaths, in the same way.
        shared: What the processes published in each step, such as the weather, by name.
    """

    total: Float[Array, "... time"]
    removed: dict[str, Float[Array, "... step"]]
    added: dict[str, Float[Array, "... step"]]
    observed: dict[str, Array]
    valid: Bool[Array, "..."]
    counts: Any = None
    removed_by_class: Any = None
    added_by_class: Any = None
    births: Any = None
    deaths: Any = None
    shared: Any = None

    @property
    def steps(self) -> int:
        return self.total.shape[-1] - 1


class Runs(Run):
    """An ensemble: every array of a `Run`, with replicates on a new first axis."""

    @property
    def replicates(self) -> int:
        return self.total.shape[-2]
