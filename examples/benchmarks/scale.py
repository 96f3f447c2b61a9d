"""How time and memory grow with the size of the question."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_gigabytes, timed

import diffpop as dp

KEY = jax.random.key(0)


def ndumu(quota: Any = 2) -> dp.Model:
    growth = dp.demography.BirthDeath(birth=0.14, death=0.08)
    return dp.Model(removal=dp.policy.Quota(quota), growth=growth)


def herds(regions: int, classes: int) -> tuple[dp.Model, np.ndarray]:
    """Two sexes with about five animals in each class, and migration if there is anywhere to go."""
    life = dp.demography.AgeStructured(
        survival=np.full((2, classes), 1 - 1 / classes),
        births=np.where(np.arange(classes) < 2, 0.0, 8 / classes),
        newborn_survival=0.8,
        female_fraction=0.5,
        male_maturity=2,
        newborn_crowding=10.0 * classes,
    )
    moves = {"moves": dp.demography.Migration(propensity=0.05)} if regions > 1 else {}
    return dp.Model(life=life, **moves), np.full((regions, 2, classes), 5)


def _seconds(regions: int, classes: int, steps: int, replicates: int) -> tuple[float, float]:
    model, initial = herds(regions, classes)
    return timed(lambda: dp.simulate(model, initial, steps, replicates, key=KEY).total, 2)[1:]


def growth() -> list[dict]:
    base = {"regions": 1, "classes": 10, "steps": 50, "replicates": 16_384}
    seconds = _seconds(**base)[1]
    return [
        {
            "workload": f"Ten times the {name} of 10 classes, 2 sexes, 16,384 x 50",
            "times_as_long": _seconds(**base | {name: 10 * base[name]})[1] / seconds,
        }
        for name in ("replicates", "steps", "classes")
    ]


def regions() -> list[dict]:
    first, seconds = _seconds(regions=50, classes=30, steps=50, replicates=256)
    workload = "50 regions, 2 sexes, 30 classes, with migration, 256 x 50"
    return [{"workload": workload, "seconds": seconds, "first_call_seconds": first}]


def sweep() -> list[dict]:
    quotas = jnp.linspace(0, 3, 100)

    def risk(quota: Any) -> Any:
        return dp.risk.extinction(dp.simulate(ndumu(quota), 35, 50, 4096, key=KEY)).value[-1]

    at_once = jax.jit(jax.vmap(risk))
    risks, first, seconds = timed(lambda: at_once(quotas))
    return [
        {
            "workload": "Ndumu, 100 quotas x 4,096 x 50, in one vmap",
            "seconds": seconds,
            "first_call_seconds": first,
            "agrees": bool(abs(risks[66] - 0.46511) < 4 * 0.5 / 4096**0.5),
        }
    ]


def memory() -> list[dict]:
    began = time.perf_counter()
    risk = dp.risk.summarise(ndumu(), 35, 50, 10_000_000, key=KEY).extinction
    seconds = time.perf_counter() - began
    return [
        {
            "workload": "Risk curves and bands of 10,000,000 Ndumu replicates",
            "first_call_seconds": seconds,
            "peak_gigabytes": peak_gigabytes(),
            "agrees": bool(abs(risk.value[-1] - 0.46511) < 4 * risk.se[-1]),
        }
    ]
