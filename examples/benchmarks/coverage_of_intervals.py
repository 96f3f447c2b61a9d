"""How often the 95% intervals of a fit hold the true value, on series simulated with NumPy.

Usage: python coverage_of_intervals.py [SERIES BOOTSTRAPPED [CASE ...]]
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import diffpop as dp

REPLICATES = 200  # of each bootstrap
TRACED = 10  # series whose whole profile is traced, as a check on the quick way
OPTIONS: dict[str, Any] = {"scale": "log", "step": "ricker", "losses": "start"}


class Case(NamedTuple):
    law: type[dp.growth.Law]
    noise: str
    surveys: int
    truth: dict[str, float]
    removals: float = 0.0


CASES = {
    "trajectory": Case(dp.growth.Exponential, "observation", 12, {"r": 0.07, "survey_sd": 0.15}),
    "removals": Case(dp.growth.Exponential, "process", 12, {"r": 0.07, "process_sd": 0.08}, 4.0),
    "state-space": Case(
        dp.growth.Exponential, "both", 20, {"r": 0.03, "process_sd": 0.08, "survey_sd": 0.1}
    ),
    "logistic": Case(dp.growth.Logistic, "process", 20, {"r": 0.25, "K": 500, "process_sd": 0.06}),
    "theta-logistic": Case(
        dp.growth.ThetaLogistic,
        "process",
        20,
        {"r": 0.15, "K": 500, "theta": 3, "process_sd": 0.06},
    ),
}


def simulated(case: Case, random: np.random.Generator) -> tuple[dp.Surveys, float]:
    """Yearly surveys of a population that starts at 100, and its true size at the last."""
    truth, animals = case.truth, [100.0]
    for _ in range(case.surveys - 1):
        n = animals[-1] - case.removals
        growth = truth["r"] * (1 - (n / truth.get("K", np.inf)) ** truth.get("theta", 1))
        animals.append(n * np.exp(random.normal(growth, truth.get("process_sd", 0))))
    counts = animals * random.lognormal(0, truth.get("survey_sd", 0), case.surveys)
    removals = [case.removals] * case.surveys
    return dp.Surveys(range(case.surveys), counts, removals=removals), animals[-1]


def in_profile(case: Case, fits: list[dp.Fit], name: str) -> list[bool]:
    """A profile interval holds the truth if a fit with the truth fixed is within its cut-off."""
    truth, tables = case.truth[name], [fit.surveys for fit in fits]
    held = dp.fit_many(case.law, tables, noise=case.noise, fixed={name: truth}, **OPTIONS)
    traced = [dp.diagnostics.profile(fit, name) for fit in fits[:TRACED]]
    inside = [a.loglik - b.loglik <= traced[0].cutoff for a, b in zip(fits, held, strict=True)]
    if [along.low <= truth <= along.high for along in traced] != inside[:TRACED]:
        print(f"The traced profiles of {name} disagree with the quick way.")
    return inside


def in_posterior(
    case: Case, lasts: dict[dp.Surveys, float]
) -> Iterator[tuple[str, str, list[bool]]]:
    """The same question of credible intervals, from one short chain under the default priors."""
    settings = {"chains": 1, "draws": 400, "warmup": 150, "progress": False} | OPTIONS
    held: dict[str, list[bool]] = {}
    for index, (surveys, last) in enumerate(lasts.items()):
        posterior = dp.sample(case.law, surveys, case.noise, key=jax.random.key(index), **settings)
        for name, truth in (case.truth | {"abundance": last}).items():
            low, high = posterior.interval(name)
            held.setdefault(name, []).append(low <= truth <= high)
    return ((name, "dp.sample", each) for name, each in held.items())


def coverage(case: Case, series: int, bootstrapped: int) -> Iterator[tuple[str, str, list[bool]]]:
    """For each parameter and method, whether the interval of each converged fit held the truth."""
    random = np.random.default_rng(0)
    lasts = dict(simulated(case, random) for _ in range(series))
    fits = dp.fit_many(case.law, list(lasts), noise=case.noise, **OPTIONS)
    fits = [fit for fit in fits if fit.converged]
    resampled = [
        dp.diagnostics.bootstrap(fit, key=jax.random.key(index), replicates=REPLICATES)
        for index, fit in enumerate(fits[:bootstrapped])
    ]
    for name, truth in case.truth.items():
        yield name, "1.96 SE", [abs(f.params[name] - truth) <= 1.96 * f.se[name] for f in fits]
        yield name, "profile", in_profile(case, fits, name)
        ends = [one.interval(name) for one in resampled]
        yield name, "bootstrap", [low <= truth <= high for low, high in ends]
    if case.noise != "process":
        paths = [(fit.abundance(), lasts[fit.surveys]) for fit in fits]
        yield "abundance", "Fit.abundance", [p.low[-1] <= n <= p.high[-1] for p, n in paths]
    if case.noise == "both":
        yield from in_posterior(case, dict(list(lasts.items())[:bootstrapped]))


def main(series: int, bootstrapped: int, cases: list[str]) -> None:
    warnings.simplefilter("ignore", dp.DiffpopWarning)
    for title in cases:
        for name, method, held in coverage(CASES[title], series, bootstrapped):
            share, count = np.mean(held), len(held)
            result = f"{share:6.1%} ± {np.sqrt(share * (1 - share) / count):.1%} of {count}"
            print(f"{title:<16}{name:<16}{method:<15}{result}", flush=True)


if __name__ == "__main__":
    series, bootstrapped = map(int, sys.argv[1:3] or (1000, 150))
    main(series, bootstrapped, sys.argv[3:] or list(CASES))
