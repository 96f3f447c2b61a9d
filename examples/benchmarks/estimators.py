"""Every gradient estimator against exact answers, from a herd of 3 to one of 5,000.

The models are branching processes, whose generating function gives the chance of every last size.
The event is that the herd ends at or below a size that is met with a chance of about 5%, or 50%.
"""

import itertools
import warnings
from typing import Any

import jax
import numpy as np

import diffpop as dp

STEPS, REPLICATES, KEYS = 20, 10_000, 10
STARTS, CHANCES = (3, 10, 30, 100, 300, 1000, 5000), (0.05, 0.5)
ESTIMATORS = (None, "score", "relaxed", "difference")


def two_stages(f: Any) -> dp.Process:
    return dp.demography.Stages([[0.0, 0.0], [0.5, 0.8]], [[0.0, f], [0.0, 0.0]])


# The process, its parameter's name and value, and one step of each stage's generating function.
MODELS = {
    "Births and deaths": (
        lambda b: dp.demography.BirthDeath(b, 0.1),
        ("g.birth", 0.11),
        lambda z, b: (1 - b + b * z) * (0.1 + 0.9 * z),
    ),
    "Poisson births": (
        lambda f: dp.demography.Stages([[0.3]], [[f]]),
        ("g.F[0, 0]", 0.72),
        lambda z, f: (0.7 + 0.3 * z) * np.exp(f * (z - 1)),
    ),
    "Two stages": (
        two_stages,
        ("g.F[0, 1]", 0.42),
        lambda z, f: np.stack([0.5 + 0.5 * z[1], (0.2 + 0.8 * z[1]) * np.exp(f * (z[0] - 1))]),
    ),
}


def at_most(name: str, value: float, start: int) -> np.ndarray:
    """The chance of ending at or below each size, from `start` animals in the last stage."""
    z = np.exp(-2j * np.pi * np.arange(2**15) / 2**15) * np.ones((2, 1))
    for _ in range(STEPS):
        z = MODELS[name][2](z, value)
    return np.fft.ifft(z[1] ** start).real.cumsum()


def case(name: str, start: int, chance: float) -> list[dict]:
    process, (row, value), _ = MODELS[name]
    risks = at_most(name, value, start)
    most = np.array([np.searchsorted(risks, chance)], float)
    slope = (at_most(name, value + 1e-7, start) - risks)[int(most[0])] / 1e-7
    model, initial = dp.Model(g=process(value)), [0, start] if name == "Two stages" else start
    problem = (lambda run: run.total[-1] <= most, model, initial, STEPS, REPLICATES)
    rows = []
    for estimator in ESTIMATORS:
        options = {"parameters": row.partition("[")[0], "estimator": estimator}
        with warnings.catch_warnings(record=True, action="always") as caught:
            keys = jax.random.split(jax.random.key(start), KEYS)
            found = [dp.risk.sensitivities(*problem, key=key, **options).loc[row] for key in keys]
        errors = np.array([one.sensitivity for one in found]) / slope - 1
        stated = np.array([one.sensitivity_se for one in found]) / abs(slope)
        rows.append(
            {
                "model": name,
                "start": start,
                "risk": risks[int(most[0])],
                "estimator": estimator or "default",
                "bias": errors.mean(),
                "se": stated.mean(),
                "covered": np.mean(np.abs(errors) < 1.96 * stated),
                "warned": len(caught or ()) / KEYS,
            }
        )
    return rows


if __name__ == "__main__":
    import pandas as pd

    grid = itertools.product(MODELS, STARTS, CHANCES)
    table = pd.DataFrame([row for given in grid for row in case(*given)])
    print(table.round(3).to_string())
    print(
        "Median error:", table.pivot_table("se", "start", "estimator", "median").round(3), sep="\n"
    )
    summary = {"bias": ["mean", lambda x: x.abs().max()], "covered": "mean", "warned": "mean"}
    print(table.groupby("estimator").agg(summary).round(3))
