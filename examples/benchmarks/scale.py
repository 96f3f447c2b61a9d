"""How time and memory grow with the size of the question."""

import inspect
import time
from collections.abc import Callable
from typing import Any

import filters
import jax
import jax.numpy as jnp
import numpy as np
from timing import alone, peak_gigabytes, timed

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


def ensemble(replicates: int = 16_384, steps: int = 50, classes: int = 10) -> Any:
    return dp.simulate(*herds(1, classes), steps, replicates, key=KEY).total


def gradient(replicates: int = 16_384, steps: int = 50) -> Any:
    model, initial = herds(1, 10)

    def mean(model: dp.Model) -> Any:
        options = {"key": KEY, "estimator": "score"}
        return dp.expectation(
            lambda run: run.total[-1], model, initial, steps, replicates, **options
        )

    return jax.grad(mean)(model)


def particle_gradient(particles: int = 100_000, steps: int = 40) -> Any:
    return jax.grad(filters.loglik)(filters.MODEL, particles, steps)


def record(years: int) -> dp.Surveys:
    random, animals = np.random.default_rng(0), [1000.0]
    for shock in random.normal(0, 0.03, years - 1):
        animals.append(animals[-1] * np.exp(0.12 * (1 - animals[-1] / 2000) + shock) - 40)
    counts = np.round(animals * np.exp(random.normal(0, 0.05, years)))
    return dp.Surveys(np.arange(years), counts, removals=np.full(years, 40))


def assessment(surveys: int = 50) -> Any:
    return dp.assess(record(surveys), key=KEY).recommended_removal


def _cost(job: Callable[..., Any], sizes: dict[str, int]) -> tuple[float, float]:
    return timed(lambda: job(**sizes), 2)[2], peak_gigabytes()


def growth() -> list[dict]:
    """Each job as it stands, and at ten times each of its sizes."""
    rows = []
    for job in (ensemble, gradient, particle_gradient, assessment):
        sizes = {name: one.default for name, one in inspect.signature(job).parameters.items()}
        seconds, gigabytes = alone(_cost, job, sizes)
        name = job.__name__.replace("_", " ").capitalize()
        rows.append({"workload": name, **sizes, "seconds": seconds, "peak_gigabytes": gigabytes})
        for size in sizes:
            longer, more = alone(_cost, job, sizes | {size: 10 * sizes[size]})
            workload = f"{name}, with ten times the {size}"
            rows.append(
                {"workload": workload, "times_as_long": longer / seconds, "peak_gigabytes": more}
            )
    return rows


def regions() -> list[dict]:
    _, first, seconds = timed(lambda: dp.simulate(*herds(50, 30), 50, 256, key=KEY).total, 2)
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
