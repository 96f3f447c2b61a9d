"""Whether cost follows the moves that are possible, and a metapopulation of 1,000 patches.

Every matrix is given whole, with its zeros.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_gigabytes, timed

import diffpop as dp

KEY = jax.random.key(0)
STEPS, REPLICATES = 50, 16_384


def stages(size: int) -> tuple[dp.Model, np.ndarray]:
    """An animal stays or moves up one stage, and each stage holds about ten."""
    U = 0.3 * np.eye(size) + 0.7 * np.eye(size, k=-1)
    F = np.outer(np.eye(size)[0], np.full(size, 0.7 / size))
    return dp.Model(life=dp.demography.Stages(U, F)), np.full(size, 10.0)


def ring(size: int) -> tuple[dp.Model, np.ndarray]:
    """Each region has two neighbours, to which about a tenth of its animals go."""
    neighbours = np.roll(np.eye(size), 1, 1) + np.roll(np.eye(size), -1, 1)
    moves = dp.demography.Migration(0.05, neighbours + np.eye(size) / (size - 1))
    return dp.Model(moves=moves), np.full((size, 1, 1), 20.0)


def _first(run: dp.Run) -> Any:
    return run.counts[-1].ravel()[0]


def _scaling(name: str, build: Callable[[int], tuple[dp.Model, np.ndarray]]) -> list[dict]:
    def ensemble(model: dp.Model, initial: np.ndarray) -> Any:
        return dp.simulate(model, initial, STEPS, REPLICATES, key=KEY).total

    def gradient(model: dp.Model, initial: np.ndarray) -> Any:
        def mean(model: dp.Model) -> Any:
            options = {"key": KEY, "estimator": "score"}
            return dp.expectation(_first, model, initial, STEPS, REPLICATES // 4, **options)

        return jax.value_and_grad(mean)(model)

    rows = []
    for kind, call in (("An ensemble", ensemble), ("The gradient for every entry", gradient)):
        small, large = (timed(lambda c=call, n=size: c(*build(n)), 2) for size in (10, 100))
        exact = dp.project(*build(100), STEPS)
        if call is ensemble:
            found, exact = np.mean(large[0][:, -1]), exact.total[-1]
        else:
            found, exact = large[0][0], _first(exact)
        rows.append(
            {
                "workload": f"{kind}, 100 {name}",
                "baseline": f"10 {name}",
                "ours_seconds": large[2],
                "baseline_seconds": small[2],
                "first_call_seconds": large[1],
                "baseline_first_call_seconds": small[1],
                "target": 1 / 14,
                "agrees": bool(abs(found / exact - 1) < 0.03),
            }
        )
    return rows


def of_stages() -> list[dict]:
    return _scaling("stages", stages)


def of_regions() -> list[dict]:
    return _scaling("regions", ring)


PATCHES = 1000
PLACES = np.random.default_rng(0).uniform(0, 100, (PATCHES, 2))
DISTANCES = np.linalg.norm(PLACES[:, None] - PLACES, axis=-1)


def metapopulation(survival: Any, reach: Any, farthest: float) -> dp.Model:
    """Juveniles and adults in patches 3 km apart. Juveniles disperse, and neighbours share weather.

    The diagonal makes staying weigh as much as one patch at no distance.
    """
    kernel = jnp.exp(-DISTANCES / reach) * (farthest >= DISTANCES)
    life = dp.demography.Stages(
        U=jnp.array([[0.0, 0.0], [0.4, survival]]),
        F=[[0.0, 0.9], [0.0, 0.0]],
        newborn_crowding=25.0,
        fecundity_sd=[0.0, 0.3],
        correlation=1.0,
        weather=True,
    )
    return dp.Model(
        weather=dp.demography.Weather(region_correlation=np.exp(-DISTANCES / 20)),
        life=life,
        moves=dp.demography.Migration(
            propensity=[0.3, 0.0],
            connectivity=jnp.where(np.eye(PATCHES, dtype=bool), 1 / (PATCHES - 1), kernel),
        ),
    )


def _landscape(name: str, farthest: float, steps: int, replicates: int) -> list[dict]:
    initial = np.broadcast_to([4.0, 6.0], (PATCHES, 1, 2))

    def occupied(run: dp.Run) -> Any:
        return (run.counts[-1].sum((1, 2)) > 0).mean()

    def mean(rates: tuple[Any, Any]) -> Any:
        model = metapopulation(*rates, farthest)
        return dp.expectation(occupied, model, initial, steps, replicates, key=KEY)

    model = metapopulation(0.7, 2.0, farthest)
    runs = timed(lambda: dp.simulate(model, initial, steps, replicates, key=KEY).total, 1)
    slopes = timed(lambda: jax.grad(mean)((0.7, 2.0)), 1)
    return [
        {
            "workload": f"1,000 patches, {name}: {replicates} x {steps}",
            "most_neighbours": int((farthest >= DISTANCES).sum(1).max() - 1),
            "seconds": runs[2],
            "first_call_seconds": runs[1],
            "gradient_seconds": slopes[2],
            "gradient_first_call_seconds": slopes[1],
            "peak_gigabytes": peak_gigabytes(),
            "agrees": bool(np.isfinite(runs[0]).all() and np.isfinite(slopes[0]).all()),
        }
    ]


def landscape() -> list[dict]:
    return _landscape("dispersal up to 6 km", 6.0, STEPS, 256)


def open_landscape() -> list[dict]:
    return _landscape("dispersal to every patch", np.inf, 20, 8)
