"""Predict a statistic from each step's state, so that a score need only explain the surprise.

Any prediction that does not look ahead leaves the gradient unbiased. Each half of a block is
predicted by a regression fitted to the other half, one for each step.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from diffpop.simulation.runs import Run

_KNOTS = 7
_CHECKPOINTS = 10
_RIDGE = 0.3
# With fewer replicates than this in each half, a regression would add more noise than it removes.
_ENOUGH = 64


def so_far(statistic: Callable[[Run], Array], run: Run) -> Float[Array, "step output"]:
    """For each step, the statistic of a run that stopped at the last checkpoint before it.

    That tells the regression what is already settled, such as a threshold crossed or a yield won.
    """
    spacing = max(-(-run.steps // _CHECKPOINTS), 1)

    def stopped(time: Array) -> Array:
        def hold(values: Array) -> Array:
            past = (jnp.arange(len(values)) <= time).reshape(-1, *(1,) * (values.ndim - 1))
            if len(values) > run.steps:
                return jnp.where(past, values, values[time])
            return jnp.where(jnp.concatenate([past[1:], past[:1] & False]), values, 0.0)

        held = jax.tree.map(hold, dataclasses.replace(run, valid=None))
        return statistic(dataclasses.replace(held, valid=run.valid)).ravel()

    values = lax.map(stopped, jnp.arange(0, run.steps, spacing))
    return jnp.repeat(jnp.where(jnp.isfinite(values), values, 0.0), spacing, axis=0)[: run.steps]


def predict(
    outcome: Float[Array, " replicate"],
    total: Float[Array, "step replicate"],
    settled: Float[Array, "step replicate"],
) -> Float[Array, "step replicate"]:
    """Each replicate's expected `outcome`, from its `total` and what is `settled` before a step."""
    steps, half = len(total), len(outcome) // 2
    outcome = outcome.reshape(2, half)
    level = outcome.mean(1, keepdims=True)
    if half < _ENOUGH:
        return jnp.broadcast_to(level[::-1], (steps, 2, half)).reshape(steps, -1)
    position = jnp.clip(_standard(jnp.log1p(total)) * (_KNOTS - 1) / 4.4, -3.0, 3.0) + 3.0
    hats = jnp.maximum(1 - jnp.abs(position[:, None] - jnp.arange(_KNOTS)[:, None]), 0.0)
    settled = _standard(settled)[:, None]
    features = jnp.concatenate([hats, hats * settled, settled, _standard(total)[:, None]], axis=1)
    halves = features[..., :half], features[..., half:]
    predictions = []
    for own, other in ((0, 1), (1, 0)):
        known = halves[other]
        gram = jnp.einsum("tfr,tgr->tfg", known, known, precision="highest")
        pull = jnp.einsum("tfr,r->tf", known, outcome[other] - level[other])
        ridge = (_RIDGE + 1e-5 * half) * jnp.eye(known.shape[1])
        slopes = jnp.linalg.solve(gram + ridge, pull[..., None])
        predictions.append(level[other] + (slopes * halves[own]).sum(1))
    prediction = jnp.concatenate(predictions, axis=1)
    return jnp.where(jnp.isfinite(prediction), prediction, 0.0)


def _standard(values: Array) -> Array:
    """Standard scores within each step. They use no later step, so they look no further ahead."""
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    centre = values.mean(1, keepdims=True)
    spread = jnp.sqrt(jnp.square(values - centre).mean(1, keepdims=True))
    varies = spread > 1e-5 * jnp.abs(centre)
    return jnp.where(varies, (values - centre) / jnp.where(varies, spread, 1.0), 0.0)
