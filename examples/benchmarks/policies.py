"""A policy of 54 numbers from `dp.optimize`, against differential evolution in ten times the time.

Three reserves of the generic rhino are joined by young adults that move. The policy is a removal
rate for each reserve, sex and class. It should take the most animals in 30 years, with at most a 5%
chance that any reserve ever holds fewer than 50. Compilation is left out of both sides' times.
"""

import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from ensembles import life_table
from scipy.optimize import differential_evolution

import diffpop as dp

STEPS, FEWEST, AT_MOST = 10, 50, 0.05
SHAPE = (3, 2, 9)
START = np.full(SHAPE, 0.02)
INITIAL = np.broadcast_to(life_table()["initial"], SHAPE)
OBSERVE = {"smallest": lambda state: state.counts.sum((1, 2)).min()}


def reserves(rates: Any) -> dp.Model:
    table = life_table()
    del table["initial"]
    life = dp.demography.AgeStructured(
        **table,
        newborn_survival=0.8,
        female_fraction=0.6,
        male_maturity=2,
        newborn_crowding=np.reshape([80, 100, 150], (3, 1, 1)),
    )
    migration = dp.demography.Migration(propensity=0.2 * (np.arange(9) == 2))
    return dp.Model(life=life, migration=migration, removal=dp.policy.Proportional(rates))


def taken(run: dp.Run) -> Any:
    return run.removed["removal"].sum(-1)


def fell(run: dp.Run) -> Any:
    return run.observed["smallest"].min(-1) < FEWEST


def by_gradient(**options: Any) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    best = dp.optimize(
        reserves(START),
        INITIAL,
        STEPS,
        key=jax.random.key(0),
        tune="removal",
        maximize=taken,
        limits=[dp.Limit(fell, AT_MOST)],
        observe=OBSERVE,
        **options,
    )
    return best.model.removal.rate, time.perf_counter() - began


@jax.jit
def outcome(rates: Any, key: Any) -> tuple[Any, Any]:
    """The mean yield and the risk in 512 replicates, in float32, which is the faster."""
    runs = dp.simulate(reserves(rates), INITIAL, STEPS, 512, key=key, observe=OBSERVE)
    return taken(runs).mean(), fell(runs).mean()


def by_evolution(seconds: float) -> tuple[np.ndarray, float, int]:
    """Every candidate meets the same luck, on every core, and any safe one beats any unsafe one."""
    key, rng = jax.random.key(1), np.random.default_rng(0)

    def cost(rates: np.ndarray) -> float:
        animals, risk = map(float, outcome(np.float32(rates).reshape(SHAPE), key))
        return risk if risk > AT_MOST else -animals

    # Rates spread evenly from 0 to 1 would all empty the reserves. These are mostly gentle, and the
    # population is small enough to get through hundreds of generations.
    population = rng.beta(0.5, 6.0, (START.size, START.size))
    cost(START)
    began = time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = differential_evolution(
            cost,
            [(0, 1)] * START.size,
            init=population,
            x0=START.ravel(),
            mutation=(0.3, 0.8),
            maxiter=10**6,
            tol=0,
            polish=False,
            updating="deferred",
            workers=pool.map,
            callback=lambda intermediate_result: time.perf_counter() - began > seconds,
            seed=rng,
        )
    return found.x.reshape(SHAPE), time.perf_counter() - began, found.nfev


def judged(rates: np.ndarray, side: str) -> dict[str, float]:
    """Yield and risk in 65,536 replicates that neither search has seen."""
    keys = jax.random.split(jax.random.key(2), 128)
    batches = np.array([outcome(np.float32(rates), key) for key in keys], np.float64)
    means, errors = batches.mean(0), batches.std(0, ddof=1) / np.sqrt(len(keys))
    names = ("yield", "risk", "yield_se", "risk_se")
    return {f"{side}_{n}": float(x) for n, x in zip(names, (*means, *errors), strict=True)}


def run(iterations: int = 80, final_replicates: int = 16_384) -> list[dict]:
    """The iterations are fewer than the default, only to keep the rival's time to minutes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dp.DiffpopWarning)
        compiling = by_gradient(iterations=1, final_replicates=2)[1]
    ours, seconds = by_gradient(iterations=iterations, final_replicates=final_replicates)
    theirs, their_seconds, candidates = by_evolution(10 * seconds)
    results = judged(ours, "ours") | judged(theirs, "baseline")
    safe = results["ours_risk"] <= AT_MOST + 0.005
    return [
        {
            "workload": f"Three-region rhino, {START.size} removal rates",
            "baseline": "SciPy's differential evolution, given ten times as long",
            "ours_seconds": seconds,
            "baseline_seconds": their_seconds,
            "first_call_seconds": seconds + compiling,
            "baseline_candidates": candidates,
            **results,
            "at_least_as_good": safe and results["ours_yield"] >= results["baseline_yield"],
        }
    ]


if __name__ == "__main__":
    print(*run())
