"""What an assessment is asked."""

import dataclasses
from typing import Any

import numpy as np

from diffpop._errors import InputError, check_choice
from diffpop._parameters import NON_NEGATIVE, POSITIVE, Domain, one_float, whole_number

MOST_YEARS = 500
MOST_REPLICATES = 200_000
_NO_LIMIT = 3.0  # Twentyfold in a year.
_SHARE = Domain(0.0, 1 - 1e-9, open=True)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keyword arguments of `assess`, checked."""

    years: int
    risk: float
    floor: float
    max_rate: float | None
    removals: Any
    noise: str | None
    death_rate: float | None
    demographic_variance: float | None
    unit: float | None
    bayes: bool
    replicates: int

    def __post_init__(self) -> None:
        values = vars(self)
        for name, least, most in (("years", 1, MOST_YEARS), ("replicates", 100, MOST_REPLICATES)):
            values[name] = whole_number(name, values[name], least)
            if values[name] > most:
                raise InputError(f"{name} must be at most {most:,}, not {values[name]:,}.")
        for name, example in (("risk", "0.05 for 5%"), ("floor", "0.5 for half")):
            if not _SHARE.contains(one_float(name, values[name])):
                raise InputError(
                    f"{name} must be between 0 and 1, such as {example}, not {values[name]!r}."
                )
            values[name] = float(values[name])
        domains = {"max_rate": POSITIVE, "unit": POSITIVE}
        domains |= {"death_rate": Domain(0.0, 1.0), "demographic_variance": NON_NEGATIVE}
        for name, domain in domains.items():
            values[name] = None if values[name] is None else one_float(name, values[name], domain)
        if self.max_rate is not None and self.max_rate >= _NO_LIMIT:
            raise InputError(
                f"max_rate is a rate, such as 0.15 for 15%, and {self.max_rate:g} would set no "
                f"limit. Did you mean {self.max_rate / 100:g}?"
            )
        values["removals"] = tuple(whole_number("removals", n) for n in np.ravel(self.removals))
        if self.noise is not None:
            check_choice("noise", self.noise, ("observation", "process", "both"))
        if self.risk * self.replicates < 20:
            raise InputError(
                f"{self.replicates:,} replicates cannot measure a risk of {self.risk:g}. "
                f"At least {np.ceil(20 / self.risk):,.0f} are needed."
            )
