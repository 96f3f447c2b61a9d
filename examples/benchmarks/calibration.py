"""Simulation-based calibration of posteriors.

Parameters are drawn from the priors, and counts from the model with NumPy. If the posterior is
right, the share of its draws that lie below the true value is uniform over the simulations.

Usage: python calibration.py [SIMULATIONS [CASE ...]]
"""

import sys
import warnings
from collections import defaultdict
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import diffpop as dp

YEARS, FIRST = 15, 40
SETTINGS: dict[str, Any] = {"chains": 1, "draws": 300, "warmup": 200, "progress": False}
OPTIONS: dict[str, Any] = {"scale": "log", "step": "ricker"}
# The median of each lognormal prior, and the SD of its logarithm.
PRIORS = {
    "r": (0.15, 0.5),
    "K": (150.0, 0.5),
    "theta": (2.0, 0.5),
    "initial": (FIRST, 0.3),
    "process_sd": (0.08, 0.5),
    "survey_sd": (0.1, 0.5),
    "r_spread": (0.04, 0.5),
}
CASES: dict[str, tuple[Any, str, dict[str, str]]] = {
    "trajectory": (dp.growth.Logistic, "r K initial survey_sd", {"noise": "observation"}),
    "process": (dp.growth.ThetaLogistic, "r K theta process_sd", {"noise": "process"}),
    "state-space": (dp.growth.Exponential, "r process_sd survey_sd", {"noise": "both"}),
    "poisson": (dp.growth.Logistic, "r K process_sd", {"noise": "both", "survey_error": "poisson"}),
}


def drawn(name: str, random: np.random.Generator) -> float:
    return random.lognormal(np.log(PRIORS[name][0]), PRIORS[name][1])


def prior(name: str) -> dist.Distribution:
    return dist.LogNormal(np.log(PRIORS[name][0]), PRIORS[name][1])


def history(truth: dict, first: float, years: int, random: np.random.Generator) -> np.ndarray:
    animals = [first]
    for _ in range(years - 1):
        crowding = (animals[-1] / truth.get("K", np.inf)) ** truth.get("theta", 1)
        growth = random.normal(truth["r"] * (1 - crowding), truth.get("process_sd", 0))
        animals.append(animals[-1] * np.exp(growth))
    return np.array(animals)


def one_population(case: str, random: np.random.Generator, key: jax.Array) -> tuple[dict, Any]:
    """The true values and their posterior."""
    law, names, options = CASES[case]
    truth = {name: drawn(name, random) for name in names.split()}
    errors = random.lognormal(0, truth.get("survey_sd", 0), YEARS)
    # Under the flat prior of a state-space model, the first count is given and the state is drawn.
    first = random.gamma(FIRST) if case == "poisson" else truth.get("initial", FIRST / errors[0])
    animals = history(truth, first, YEARS, random)
    counts = (
        np.append(FIRST, random.poisson(animals[1:])) if case == "poisson" else animals * errors
    )
    surveys, priors = dp.Surveys(range(YEARS), counts), {name: prior(name) for name in truth}
    posterior = dp.sample(law, surveys, key=key, priors=priors, **options, **OPTIONS, **SETTINGS)
    return truth | ({} if case == "process" else {"abundance": animals[-1]}), posterior


def hierarchy(case: str, random: np.random.Generator, key: jax.Array) -> tuple[dict, Any]:
    """The same for five populations. The true r is that of the first, which has three surveys."""
    truth = {"r_median": random.normal(0, 0.1), "r_spread": drawn("r_spread", random)}
    rates, tables = random.normal(truth["r_median"], truth["r_spread"], 5), []
    for r, years in zip(rates, (3, 5, 8, 12, 15), strict=True):
        counts = history({"r": r, "process_sd": drawn("process_sd", random)}, FIRST, years, random)
        tables.append(dp.Surveys(range(years), counts))
    priors = {name: prior(name) for name in ("r_spread", "process_sd")}
    priors["r_median"] = dist.Normal(0.0, 0.1)
    posterior = dp.bayes.sample_hierarchical(
        dp.growth.Exponential,
        tables,
        key=key,
        priors=priors,
        noise="process",
        **OPTIONS,
        **SETTINGS,
    )
    return truth | {"r": rates[0]}, posterior


def main(simulations: int, cases: list[str]) -> None:
    # One short chain is warned of, but it is enough to rank one value.
    warnings.simplefilter("ignore", dp.DiffpopWarning)
    for case in cases:
        random, ranks, diverged = np.random.default_rng(0), defaultdict(list), 0
        simulate = hierarchy if case == "hierarchy" else one_population
        for index in range(simulations):
            truth, posterior = simulate(case, random, jax.random.key(index))
            diverged += posterior.divergences > 0
            for name, value in truth.items():
                draws = posterior.draws[name].reshape(SETTINGS["draws"], -1)[:, 0]
                ranks[name].append((np.sum(draws < value) + random.random()) / (len(draws) + 1))
        print(f"{case}: {simulations} simulations, {diverged} with divergences")
        for name, shares in ranks.items():
            line = f"  {name:<12}"
            for level in (0.5, 0.95):
                held = np.mean(np.abs(np.array(shares) - 0.5) < level / 2)
                error = np.sqrt(level * (1 - level) / simulations)
                line += f"{level:.0%} interval holds {held:.1%} ± {error:.1%}   "
            print(f"{line}uniform: p = {stats.kstest(shares, 'uniform').pvalue:.2f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or [*CASES, "hierarchy"])
