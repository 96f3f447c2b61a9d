"""Forecasts of removal options, and the search for the largest that is safe."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from diffpop._errors import InputError
from diffpop.assessment.futures import Futures, NetGrowth
from diffpop.assessment.settings import Settings
from diffpop.demography import Growth
from diffpop.growth import ThetaLogistic
from diffpop.policy import Quota, Survey, ThresholdSlope
from diffpop.results.estimate import Estimate, order_statistic, proportion, quantile_ranks
from diffpop.simulation import Draws, Model, simulate_blocks

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Monitoring(NamedTuple):
    """The surveys on which a rule would be run: their error, and the years between them."""

    cv: float
    every: int


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """The forecast of one option.

    Attributes:
        kind: `"quota"`, `"proportional"` or `"escapement"`.
        setting: The yearly number, the share of the estimate, or the level left.
        risk: The chance of having fallen to the floor, by year.
        median: The median abundance at the end.
        removed: The mean number removed in a year.
        idle: The share of years in which none are removed.
    """

    kind: str
    setting: float
    risk: Estimate
    median: Estimate
    removed: float
    idle: float
    holds_numbers: bool
    within_risk: bool
    _rerun: Callable[[], np.ndarray] = dataclasses.field(repr=False)

    @property
    def passes(self) -> bool:
        return self.holds_numbers and self.within_risk

    @functools.cached_property
    def bands(self) -> np.ndarray:
        """Abundance at `LEVELS`, by year."""
        return np.quantile(self._rerun(), LEVELS, axis=0, method="inverted_cdf")


class Outlook:
    """One set of futures, meeting the same luck under every option."""

    def __init__(
        self,
        futures: Futures,
        variance: float,
        monitoring: Monitoring,
        settings: Settings,
        key: Any,
    ) -> None:
        self.settings, self._key = settings, key
        self.today = np.quantile(futures.today, LEVELS)
        # Half an animal short is no fall: the simulated counts are whole, and this need not be.
        self.target = float(np.round(self.today[2]))
        self.floor = settings.floor * self.target
        law = NetGrowth(ThetaLogistic(futures.r, futures.K, futures.theta), futures.trend)
        self._growth = Draws(Growth(law, "flow", futures.process_sd, np.asarray(variance)))
        self._start = Draws(futures.today)
        self._survey = Survey(monitoring.cv, every=monitoring.every)
        self.forecast = functools.cache(self._forecast)

    def largest_quota(self, passes: Callable[[Outcome], bool] | None = None, guess: int = 0) -> int:
        """The largest whole yearly removal that passes, or 0."""

        def safe(number: int) -> bool:
            outcome = self.forecast("quota", number)
            return outcome.passes if passes is None else passes(outcome)

        return max(_last_true(safe, guess or max(int(self.target) // 32, 1)), 0)

    def simulation_range(self, recommended: int) -> tuple[int, int]:
        """How far the recommendation could move with another seed, at about 95%."""
        limit = self.settings.risk
        strict = self.largest_quota(
            lambda o: o.median.low >= self.target and o.risk.high[-1] <= limit, recommended
        )
        lenient = self.largest_quota(
            lambda o: o.median.high >= self.target and o.risk.low[-1] <= limit, recommended
        )
        return min(strict, recommended), max(lenient, recommended)

    def best_rules(self, quota: int) -> list[Outcome]:
        """The proportional and escapement rules that pass and remove most, where any does."""
        if not self.forecast("quota", 0).passes:
            return []

        def share(permille: int) -> Outcome:
            return self.forecast("proportional", min(permille, 1000) / 1000)

        most = _last_true(
            lambda n: n <= 1000 and share(n).passes, int(1000 * quota / self.target) + 1
        )
        shares = [share(int(most * part)) for part in (1.0, 0.85, 0.7, 0.5)]
        notch = 10 ** max(int(np.log10(self.target)) - 2, 0)

        def level(notches: int) -> Outcome:
            return self.forecast("escapement", notches * notch)

        highest = int(20 * self.target / notch)
        least = 1 + _last_true(
            lambda n: n < highest and not level(n).passes, int(self.target / notch)
        )
        levels = [level(int(least * part)) for part in (1.0, 1.1, 1.25, 1.5, 2.0)]
        useful = [[o for o in tried if o.passes and o.removed > 0.05] for tried in (shares, levels)]
        return [max(tried, key=lambda outcome: outcome.removed) for tried in useful if tried]

    def _forecast(self, kind: str, setting: float) -> Outcome:
        total, removed = self._run(kind, setting)
        fallen = np.minimum.accumulate(total, axis=1) <= self.floor
        risk = proportion(fallen.mean(axis=0), len(total))
        ranks = quantile_ranks(np.asarray(0.5), len(total)) - 1
        median = order_statistic(*np.partition(total[:, -1], ranks)[ranks, None])[0]
        return Outcome(
            kind,
            setting,
            risk,
            median,
            float(removed.mean()),
            float(np.mean(removed == 0)),
            bool(median.value >= self.target > 0),
            bool(risk.value[-1] <= self.settings.risk),
            lambda: self._run(kind, setting)[0],
        )

    def _run(self, kind: str, setting: float) -> tuple[np.ndarray, np.ndarray]:
        """Abundance and removals. Every option is a case of one model, which compiles once."""
        quota = setting if kind == "quota" else 0
        level, slope = {"proportional": (0, setting), "escapement": (setting, 1)}.get(kind, (0, 0))
        # A quota is spread through the year, as the fits take past removals to have been.
        model = Model(
            survey=self._survey,
            rule=ThresholdSlope(level, slope, surveyed=True),
            early=Quota(quota - quota // 2),
            growth=self._growth,
            late=Quota(quota // 2),
        )
        years, replicates = self.settings.years, self.settings.replicates
        try:
            blocks = list(simulate_blocks(model, self._start, years, replicates, key=self._key))
        except InputError as error:
            raise InputError(
                f"The fitted growth is too uncertain to forecast {years} years ahead. Give the "
                f"species' greatest growth rate, or fewer years. {error}"
            ) from None
        totals = np.concatenate([runs.total for runs in blocks])
        return totals, np.concatenate([sum(runs.removed.values()) for runs in blocks])


def _last_true(holds: Callable[[int], bool], guess: int) -> int:
    """The largest whole number for which `holds`, which fails from some point on; or -1."""
    low, high, stride = guess, guess, max(guess // 8, 1)
    if holds(guess):
        while holds(high := low + stride):
            low, stride = high, 2 * stride
    elif not holds(0):
        return -1
    else:
        while not holds(low := max(high - stride, 0)):
            high, stride = low, 2 * stride
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
