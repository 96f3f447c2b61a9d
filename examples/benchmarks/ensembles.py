"""Ensembles against hand-written Numba and NumPy, and the cost of a gradient of risk."""

import functools
from typing import Any

import baselines
import jax
import numpy as np
from timing import same_mean, timed

import diffpop as dp

KEY = jax.random.key(0)
SIZE, STEPS = 16_384, 100
NDUMU = dp.Model(
    removal=dp.policy.Quota(2), growth=dp.demography.BirthDeath(birth=0.14, death=0.08)
)


def life_table() -> dict[str, Any]:
    table = np.genfromtxt(dp.datasets.path("generic_rhino_life_table"), delimiter=",", names=True)
    return {
        "initial": np.stack([table["initial_per_sex"]] * 2).astype(np.int64),
        "survival": np.stack([table["female_survival"], table["male_survival"]]),
        "weights": np.stack([table["female_weight"], table["male_weight"]]),
        "births": table["births"].copy(),
    }


def generic_rhino(crowding: float) -> tuple[dp.Model, np.ndarray]:
    table = life_table()
    initial = table.pop("initial") * max(round(crowding / 100), 1)
    growth = dp.demography.AgeStructured(
        **table,
        newborn_survival=0.8,
        female_fraction=0.6,
        male_maturity=2,
        newborn_crowding=crowding,
    )
    return dp.Model(growth=growth), initial


def row(workload: str, baseline: str, ours: tuple, theirs: tuple, target: float) -> dict:
    return {
        "workload": workload,
        "baseline": baseline,
        "ours_seconds": ours[2],
        "baseline_seconds": theirs[2],
        "first_call_seconds": ours[1],
        "baseline_first_call_seconds": theirs[1],
        "target": target,
        "agrees": same_mean(ours[0], theirs[0]),
    }


def ndumu() -> list[dict]:
    size = 1_000_000
    ours = timed(lambda: dp.simulate(NDUMU, 35, steps=50, replicates=size, key=KEY).total)
    theirs = timed(lambda: baselines.ndumu(size, 50, 2, 0.14, 0.08)[0])
    ours, theirs = ((np.asarray(side[0])[:, -1], *side[1:]) for side in (ours, theirs))
    return [row("Ndumu, 1,000,000 x 50", "Numba", ours, theirs, 3)]


def _ours(crowding: float) -> tuple:
    model, initial = generic_rhino(crowding)
    total, *seconds = timed(lambda: dp.simulate(model, initial, STEPS, SIZE, key=KEY).total)
    return np.asarray(total)[:, -1], *seconds


def _theirs(baseline: Any, crowding: float) -> tuple:
    table = life_table() | {"initial": generic_rhino(crowding)[1]}
    total, *seconds = timed(lambda: baseline(SIZE, STEPS, **table, crowding=crowding))
    return total[:, -1], *seconds


def rhino() -> list[dict]:
    name = "Generic rhino, 16,384 x 100"
    single, numba = _ours(100.0), _theirs(baselines.rhino, 100.0)
    with jax.enable_x64(True):
        double = _ours(100.0)
    large = row(f"{name}, c = 10,000", "Numba", _ours(1e4), _theirs(baselines.rhino, 1e4), 10)
    # Neither side compiles again for a new value.
    del large["first_call_seconds"], large["baseline_first_call_seconds"]
    return [
        row(name, "Numba", single, numba, 5),
        row(name, "NumPy", single, _theirs(baselines.rhino_numpy, 100.0), 6),
        row(f"{name}, float64", "Numba", double, numba, 2.5),
        large,
    ]


def gradient() -> list[dict]:
    """With c = 10, since at c = 100 no replicate dies out and there is nothing to check."""
    model, initial = generic_rhino(10.0)

    def risk(model: dp.Model, replicates: int = SIZE) -> Any:
        return dp.expectation(
            lambda run: run.total[-1] == 0, model, initial, STEPS, replicates, key=KEY
        )

    forward = timed(lambda: dp.simulate(model, initial, STEPS, SIZE, key=KEY).total)
    slopes, first, seconds = timed(lambda: jax.grad(risk)(model))
    below, above = (risk(generic_rhino(c)[0], 16 * SIZE) for c in (9.75, 10.25))
    difference = float(above - below) / 0.5
    return [
        {
            "workload": "Gradient of the generic rhino's extinction risk, every parameter",
            "baseline": "One ensemble",
            "ours_seconds": seconds,
            "baseline_seconds": forward[2],
            "first_call_seconds": first,
            "target": 1 / 2.5,
            "agrees": bool(abs(slopes.growth.newborn_crowding / difference - 1) < 0.15),
        }
    ]


def embedding() -> list[dict]:
    def risk(birth: Any, replicates: int) -> Any:
        model = NDUMU | {"growth": dp.demography.BirthDeath(birth=birth, death=0.08)}
        return dp.expectation(lambda run: run.total[-1] == 0, model, 35, 50, replicates, key=KEY)

    rows = []
    for replicates in (SIZE, 100_000, 1_000_000):
        slope = jax.grad(functools.partial(risk, replicates=replicates))
        outside, inside = (timed(functools.partial(f, 0.14), 5) for f in (slope, jax.jit(slope)))
        rows.append(
            {
                "workload": f"Ndumu's gradient inside the caller's jit, {replicates:,} replicates",
                "baseline": "The same call outside",
                "ours_seconds": inside[2],
                "baseline_seconds": outside[2],
                "target": 1 / 1.15,
                "agrees": bool(abs(inside[0] / outside[0] - 1) < 1e-3),
            }
        )
    return rows
