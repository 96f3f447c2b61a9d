"""Follow a model with no noise, and beside it a small disturbance that grows or fades."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from diffpop.random.philox import positions, uniform_at
from diffpop.simulation.fixed_point import Map, Vector

# Each step takes from every count a random share, of a few units of rounding error. A chaotic orbit
# then cannot fall into a cycle made by rounding, nor any orbit rest on an unstable point. The share
# is never added, which could push a count over the edge of its attractor.
_LEAST_JITTER, _JITTER_RANGE = 2.0, 4.0


class Plan(eqx.Module):
    """The sizes of a search. Each is a whole number of forcing periods."""

    forcing: int = eqx.field(static=True)
    longest: int = eqx.field(static=True)
    # The successive steps that are kept, and in which a cycle is looked for.
    window: int = eqx.field(static=True)


class Orbit(NamedTuple):
    """Where the population is, the direction of the disturbance, and the largest total so far."""

    point: Vector
    tangent: Vector
    time: Array
    peak: Array


class Stretch(NamedTuple):
    """What some steps came to. A row is a point, and then the yields of the step from it."""

    mean: Array
    low: Array
    high: Array
    # The mean log of the factor by which a step multiplied the disturbance.
    exponent: Array
    # Whether a step wiped the disturbance out, as a cull down to a fixed number does.
    erased: Array


def recorded(step: Map, point: Vector, time: Any) -> tuple[Vector, Array]:
    """The next point, and the row for this one."""
    after, ledger, _ = step.step(point, time)
    yields = ravel_pytree((ledger["removed"], ledger["added"]))[0]
    return after, jnp.concatenate([point, yields.astype(point.dtype)])


def unpacked(step: Map, rows: Array) -> tuple[Array, dict[str, Array], dict[str, Array]]:
    """The counts, removals and additions in some rows."""
    ledger, size = jax.eval_shape(step.step, step.start)[1], len(step.start)
    names = jax.tree.structure((ledger["removed"], ledger["added"]))
    return jax.vmap(step.counts)(rows[:, :size]), *jax.tree.unflatten(names, list(rows[:, size:].T))


def occupied(step: Map, point: Vector) -> Array:
    """The entries that a disturbance can reach. It puts no animals where there are none."""
    return ~step.is_count | (point > 0)


def start(step: Map, plan: Plan) -> tuple[Orbit, Array, Stretch]:
    """The orbit at time 0, with a blank window and stretch."""
    row = jax.eval_shape(lambda point: recorded(step, point, 0)[1], step.start)
    blank, zero = jnp.full(row.shape, jnp.nan, row.dtype), jnp.zeros((), row.dtype)
    orbit = Orbit(step.start, jnp.zeros_like(step.start), jnp.int32(0), zero)
    stretch = Stretch(blank, blank, blank, blank[0], jnp.array(False))
    return orbit, jnp.tile(blank, (plan.window, 1)), stretch


def advance(
    step: Map, plan: Plan, orbit: Orbit, rows: Array, windows: Array
) -> tuple[Orbit, Array, Stretch]:
    """Go on for some windows as long as `rows`. Returns the last of them, and a summary of all."""
    dtype, size = rows.dtype, len(step.start)
    eps, entries = jnp.finfo(dtype).eps, positions((1, size))
    # No symmetry of a model should hide a direction from the disturbance.
    fresh = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.0, size), dtype)

    def one_step(orbit: Orbit, share: Vector) -> tuple[Orbit, Any]:
        time = orbit.time % plan.forcing if plan.forcing > 1 else orbit.time
        point, tangent, row = jax.jvp(
            lambda x: recorded(step, x, time), (orbit.point,), (orbit.tangent,), has_aux=True
        )
        tangent = jnp.where(occupied(step, point), tangent, 0.0)
        factor = jnp.abs(tangent).max()
        # A count that a cut-off has just set stays exact, since it may tie with another cut-off.
        point = jnp.where(step.is_count & (tangent != 0), point - share * point, point)
        alive = (factor > 0) & (factor < jnp.inf)
        tangent = jnp.where(alive, tangent / factor, fresh * occupied(step, point))
        peak = jnp.fmax(orbit.peak, step.counts(point).sum())
        return Orbit(point, tangent, orbit.time + 1, peak), (row, factor)

    def one_window(_: Array, carry: tuple[Orbit, Array, Stretch]) -> tuple[Orbit, Array, Stretch]:
        orbit, _, so_far = carry
        times = orbit.time.astype(jnp.uint32) + positions((len(rows), 1))
        jitter = _LEAST_JITTER + _JITTER_RANGE * uniform_at(jnp.uint32(0), times, entries)
        orbit, (last, factors) = lax.scan(one_step, orbit, eps * jitter)
        exponent = jnp.log(jnp.where(factors == 0, eps, factors)).mean()
        stretch = Stretch(
            so_far.mean + last.mean(0) / windows,
            jnp.minimum(so_far.low, last.min(0)),
            jnp.maximum(so_far.high, last.max(0)),
            so_far.exponent + exponent / windows,
            so_far.erased | (factors == 0).any(),
        )
        return orbit, last, stretch

    # A trace of every direction is put back, in case the one that now grows fastest was lost.
    tangent = orbit.tangent + 1e-6 * fresh * occupied(step, orbit.point)
    orbit = orbit._replace(tangent=tangent / jnp.maximum(jnp.abs(tangent).max(), 1e-7))
    zeros = jnp.zeros_like(rows[0])
    nothing = Stretch(zeros, zeros + jnp.inf, zeros - jnp.inf, zeros[0], jnp.array(False))
    return lax.fori_loop(0, windows, one_window, (orbit, rows, nothing))
