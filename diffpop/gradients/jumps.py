"""Choose a few of a run's blind draws to stand for them all, and measure what their jumps do.

Every array here has the replicates of a block on its last axis.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from diffpop._jaxprs.lanes import over_replicates
from diffpop._runtime.settings import broadcasting
from diffpop.random.philox import streams, uniform_at
from diffpop.simulation.setup import Setup


class Jumps(NamedTuple):
    """The chosen draws. The start has time -1, and `scale` is 0 where there was none to choose."""

    time: Int[Array, "try replicate"]
    draw: Int[Array, "try replicate"]
    # One over the chance of choosing the draw, and over the number of tries.
    scale: Float[Array, "try replicate"]


@broadcasting()
def choose(setup: Setup, indices: Array, at_start: list[Array], later: list[Array]) -> Jumps:
    """Choose among the draws marked blind, given one array for each call of `chance`.

    Each choice is of a step, from its own share of those with a blind draw, and then of one blind
    draw in that step or at the start. Every call has an equal share, so that a lone quota is not
    lost among a life table's zeros.
    """
    # A small model can afford more second runs, and a whole quota's derivative needs them.
    tries = 4 if setup.whole and setup.cells <= 4 else 1
    key, replicate, origin = streams(setup.words, ("_jumps",))[0]
    draws = np.arange(2 * tries, dtype=np.uint32).reshape(2, tries, 1)
    when, which = uniform_at(key, replicate + indices, origin + draws)
    passed = _blind_steps(later, max(setup.steps, 1), len(indices))
    rank = (np.arange(tries)[:, None] + when) / tries * passed[-1]
    time = (passed <= jnp.minimum(rank, passed[-1] - 1)[:, None]).sum(1, dtype=jnp.int32)
    calls = [jnp.broadcast_to(blind, (tries, *blind.shape)) for blind in at_start]
    calls += [jnp.take_along_axis(blind, time[:, None], 0, mode="clip") for blind in later]
    shares = jnp.concatenate([call / jnp.maximum(call.sum(1)[:, None], 1) for call in calls], 1)
    edges = jnp.cumsum(shares, 1)
    whole = edges[:, -1]
    chosen = jnp.argmax((edges >= (which * whole)[:, None]) & (shares > 0), 1)
    share = jnp.take_along_axis(shares, chosen[:, None], 1, mode="clip")[:, 0]
    first = sum(map(len, at_start))
    early = chosen < first
    scale = whole / jnp.maximum(share, 1e-30) * jnp.where(early, 1, passed[-1]) / tries
    return Jumps(jnp.where(early, -1, time), jnp.where(early, chosen, chosen - first), scale)


def _blind_steps(calls: list[Array], steps: int, replicates: int) -> Int[Array, "step replicate"]:
    """How many steps so far had a blind draw. A loop is many times quicker than `cumsum` here."""

    def count(passed: Array, step: list[Array]) -> tuple[Array, Array]:
        some = (blind.any(0) for blind in step)
        passed = passed + functools.reduce(jnp.logical_or, some, False)
        return passed, passed

    return lax.scan(count, jnp.zeros(replicates, jnp.int32), calls, steps)[1]


def effects(
    outcome: Callable[..., Array], indices: Array, jumps: Jumps, values: Array
) -> Float[Array, "output try replicate"]:
    """What each jump does to `outcome(index, jump)`, scaled to stand for the draws not chosen."""

    def second_runs() -> Array:
        def one_try(jump: tuple[Array, Array]) -> Array:
            return over_replicates(outcome, indices, jump).T

        jumped = jnp.swapaxes(lax.map(one_try, (jumps.time, jumps.draw)), 0, 1)
        return jnp.where(jumps.scale > 0, (jumped - values[:, None]) * jumps.scale[None], 0.0)

    nothing = jnp.zeros((len(values), *jumps.scale.shape))
    return lax.cond(jnp.any(jumps.scale > 0), second_runs, lambda: nothing)


@broadcasting()
def placed(jumps: Jumps, amounts: Array, calls: list[Array], times: Any) -> list[Array]:
    """Arrays like those of `calls`, which hold each jump's amount at its draw and 0 elsewhere."""
    arrays, first = [], 0
    for call in calls:
        draws = np.arange(first, first + call.shape[-2])[:, None]
        first += len(draws)
        hits = (
            jnp.where((time == times) & (draw == draws), amount, 0.0)
            for time, draw, amount in zip(jumps.time, jumps.draw, amounts, strict=True)
        )
        arrays.append(sum(hits))
    return arrays
