"""Do the forecasts of `dp.assess` hold on real populations?

python examples/benchmarks/real_forecasts.py COUNTS.csv

The file has the columns series, species, year and count. Each series is cut at 5, 10, 15, 20 and
30 years before its end, and its counts 5 and 10 years after each cut are forecast. These are the
assessment's own forecasts, made without its search for a removal or its classical fits.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import diffpop as dp
from diffpop.assessment.futures import Turnover, counted, through_losses
from diffpop.assessment.outlook import LEVELS
from diffpop.assessment.population import Traits
from diffpop.assessment.posterior import Question, posterior_of
from diffpop.assessment.priors import FAST, SLOW, Kind
from diffpop.assessment.record import record_of

CUTS, HORIZONS, FEWEST, MOST_YEARS = (5, 10, 15, 20, 30), (5, 10), 8, 50


class Case(NamedTuple):
    """The surveys that are known, and by horizon the time and the count to forecast."""

    series: int
    species: str
    known: dp.Surveys
    later: dict[int, tuple[float, float]]


def cases_in(path: str) -> Iterator[Case]:
    for _, rows in pd.read_csv(path).groupby("series"):
        counts, end = dict(zip(rows.year, rows["count"], strict=True)), rows.year.max()
        for cut in end - np.array(CUTS):
            known = rows[(rows.year <= cut) & (rows.year > cut - MOST_YEARS)]
            later = {h: (cut + h, counts[cut + h]) for h in HORIZONS if cut + h in counts}
            if len(known) >= FEWEST and later:
                surveys = dp.Surveys(known.year, known["count"])
                yield Case(rows.series.iloc[0], rows.species.iloc[0], surveys, later)


def forecast(case: Case, kinds: tuple[Kind, ...], seed: int) -> tuple[Traits, list[np.ndarray]]:
    """The traits of 4,000 futures, and their log counts at each horizon."""
    record, random = record_of(case.known), np.random.default_rng(seed)
    posterior = posterior_of(record, Question(kinds=kinds), 800, seed)
    futures = posterior.futures(4000, random)
    times = np.array([record.time[-1], *(time for time, _ in case.later.values())])
    later = through_losses(futures, case.known, times, Turnover(0.0, posterior.variance), random)
    return futures.traits, [np.log(np.maximum(counted(f, np.nan, random), 0.5)) for f in later]


def random_walk(known: dp.Surveys, time: float) -> np.ndarray:
    """Quantiles of the log count, with no drift and Student's t."""
    logs = np.log(known.count)
    variance = np.mean(np.diff(logs) ** 2 / np.diff(known.time)) * (time - known.time[-1])
    return logs[-1] + np.sqrt(variance) * stats.t.ppf(LEVELS, len(logs) - 1)


def scores(case: Case, kinds: tuple[Kind, ...], seed: int) -> Iterator[dict]:
    levels, draws = np.array(LEVELS), forecast(case, kinds, seed)[1]
    for (horizon, (time, count)), logs in zip(case.later.items(), draws, strict=True):
        rivals = {"assess": np.quantile(logs, levels), "Random walk": random_walk(case.known, time)}
        for name, quantiles in rivals.items():
            over = np.log(count) - quantiles
            yield {
                "years": horizon,
                "forecast": name,
                "series": case.series,
                "in 90%": over[0] >= 0 >= over[4],
                "in 50%": over[1] >= 0 >= over[3],
                "below 5%": over[0] < 0,
                "loss": np.maximum(levels * over, (levels - 1) * over).mean(),
            }


def show(rows: list[dict]) -> None:
    """The mean scores, and the loss over the random walk's, with its error between series."""
    found = pd.DataFrame(rows)
    print(found.drop(columns="series").groupby(["years", "forecast"]).mean().round(3))
    for years, own in found.groupby("years"):
        ours, walk = own.pivot_table("loss", "series", "forecast", "sum")[
            ["assess", "Random walk"]
        ].T.values
        ratio = ours.sum() / walk.sum()
        error = np.sqrt(np.sum((ours - ratio * walk) ** 2)) / walk.sum()
        made = f"{len(own) // 2} forecasts of {len(ours)} series"
        print(f"{years} years, {made}: {ratio:.3f} ± {error:.3f} of the random walk's loss")


if __name__ == "__main__":
    numbered = enumerate(cases_in(sys.argv[1]))
    show([row for seed, case in numbered for row in scores(case, (SLOW, FAST), seed)])
