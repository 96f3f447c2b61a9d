"""Find the cycle that an orbit is closing on, and its Floquet multipliers.

A cycle of period p is a fixed point of p steps. An orbit that nearly repeats only suggests one:
Newton's method must then find it, it must be stable, and the orbit must be seen to approach it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop.simulation.fixed_point import Map, Vector, newton, spectrum
from diffpop.simulation.orbit import Plan, occupied, recorded

# Distances are shares of each entry's size. An orbit within `_NEAR` of a cycle all through a window
# is beside it, and rounding may leave a cycle `_BLURRED` from its place.
_NEAR, _BLURRED = 1e-2, 1e-3
# An orbit that has hardly begun to leave an unstable cycle is moved out this far.
_PUSH = 1e-3
_COMPARED, _NEWTON_STEPS = 16, 20


class Cycle(NamedTuple):
    """What a window showed. `point` is the phase with the most animals."""

    point: Vector
    period: Array
    # Whether it has no animals in any phase.
    empty: Array
    # Whether the orbit goes to this cycle.
    reached: Array
    # Whether it lingers by a cycle that may or may not hold it.
    lingers: Array
    # What to add to the orbit to hasten it away from an unstable cycle.
    push: Vector


def no_cycle(point: Vector) -> Cycle:
    no = jnp.array(False)
    return Cycle(point, jnp.int32(0), no, no, no, jnp.zeros_like(point))


def rounding_margin() -> float:
    """A multiplier this near 1 in modulus may be on either side of it."""
    return 200 * float(jnp.finfo(jnp.result_type(float)).eps)


def sizes(step: Map, largest: Vector) -> Vector:
    """Each entry's own size, so that a cycle in a rare class is not lost beside a common one."""
    return jnp.maximum(largest, 1e-4 * step.scale(largest))


def lap_rows(step: Map, point: Vector, plan: Plan) -> Array:
    """The rows from a point at time 0 to the end of the longest period, inclusive."""
    times = jnp.arange(plan.longest + 1, dtype=jnp.int32)
    return lax.scan(lambda x, time: recorded(step, x, time), point, times)[1]


class _Lap:
    """Several steps as one map."""

    def __init__(self, step: Map, period: Array, size: Vector) -> None:
        self._step, self._period, self._size, self.is_count = step, period, size, step.is_count

    def scale(self, point: Vector) -> Vector:
        return self._size

    def __call__(self, point: Vector) -> Vector:
        return lax.fori_loop(0, self._period, lambda time, x: self._step(x, time), point)


def find(
    step: Map, plan: Plan, points: Array, earlier: Array, between: Array, wanted: Array
) -> Cycle:
    """The shortest stable cycle that an orbit is closing on.

    Args:
        points: A window of the orbit, and the point after it.
        earlier: The window `between` steps before.
        wanted: If false nothing is tried, which under `vmap` spares the other searches the wait.
    """
    size = sizes(step, jnp.abs(points).max(0))
    periods = jnp.arange(plan.forcing, plan.longest + 1, plan.forcing, dtype=jnp.int32)
    gaps = _gaps(points / size[None], periods)
    # A period is worth trying if the orbit repeats far better at it than at any shorter one.
    best = lax.cummin(jnp.append(jnp.inf, gaps[:-1]))
    untried = wanted & (gaps <= 2 * _NEAR) & (gaps < best / 2)

    def attempt(carry: tuple[Array, Cycle]) -> tuple[Array, Cycle]:
        untried, before = carry
        period = jnp.where(untried.any(), periods[jnp.argmax(untried)], 0)
        found = _tried(step, plan, periods, period, size, points, earlier, between)
        push = jnp.where(before.push.any(), before.push, found.push)
        found = found._replace(lingers=found.lingers | before.lingers, push=push)
        return untried & (periods > period) & ~found.reached, found

    return lax.while_loop(lambda carry: carry[0].any(), attempt, (untried, no_cycle(points[0])))[1]


def _gaps(points: Array, periods: Array) -> Array:
    """For each period, how far the last points are from those so many steps before."""
    last = len(points) - 1 - jnp.arange(_COMPARED)
    return jnp.abs(points[last][None] - points[last[None] - periods[:, None]]).max((1, 2))


def _tried(
    step: Map,
    plan: Plan,
    periods: Array,
    period: Array,
    size: Vector,
    points: Array,
    earlier: Array,
    between: Array,
) -> Cycle:
    eps, index = jnp.finfo(points.dtype).eps, jnp.arange(len(points))
    anchor = _peak(step, plan, points, index >= len(points) - period)
    start, phase = points[anchor], (index - anchor) % period
    # What is negligible and still dwindling is a class on its way to being empty.
    dwindles = step.is_count & (start < eps * size) & (start < 0.99 * points[anchor % period])
    # On its way to 0 a population may stall where a process's share of it underflows.
    faint = jnp.where(step.is_count[None], points, 0.0).max() < jnp.finfo(points.dtype).tiny / eps
    dwindles |= step.is_count & faint
    lap = _Lap(step, period, size)
    point, monodromy, misfit = newton(lap, jnp.where(dwindles, 0.0, start), _NEWTON_STEPS)
    multipliers = spectrum(_among(occupied(step, start), monodromy))
    modulus = jnp.abs(multipliers[0])
    blur = jnp.maximum(misfit, eps) / jnp.minimum(jnp.abs(1 - multipliers).min(), 1.0)

    phases = lap_rows(step, point, plan)[:, : len(point)]
    cycle, own = phases / size[None], jnp.arange(len(phases)) < period
    offset = points / size[None] - cycle[phase]
    beside = (jnp.abs(offset).max() <= _NEAR) & (misfit <= eps**0.5)
    earlier_phase = (phase[:-1] - between) % period
    now = _distance(offset, phase)
    then = _distance(earlier / size[None] - cycle[earlier_phase], earlier_phase)
    rate = jnp.log(modulus) / period
    # It has arrived, but for the jitter, or it is closing at half the rate that it should or more.
    arrived = now <= jnp.maximum(eps**0.5, 30 * eps / -rate)
    closing = (then <= _NEAR) & (now <= then * jnp.exp(rate * between / 2))
    # Going twice round a shorter cycle must not pass for a longer one.
    split = jnp.where(periods < period, _gaps(cycle[phase], periods), jnp.inf).min()
    sharp = (misfit <= 1000 * eps) & (blur <= _BLURRED) & (split > 20 * blur)
    reached = beside & sharp & (modulus < 1 - rounding_margin()) & (arrived | closing)

    apart = jnp.abs(offset[-1]).max()
    stuck = beside & (modulus > 1) & (apart > 0) & (now < _PUSH / 10)
    push = jnp.where(stuck, offset[-1] * size * _PUSH / apart, 0.0)
    # Newton's method may have ended on another phase than it began.
    point = phases[_peak(step, plan, phases, own)]
    empty = ~(own[:, None] & step.is_count[None] & (phases > 0)).any()
    return Cycle(point, period, empty, reached, beside & ~(modulus > 1.001), push)


def _peak(step: Map, plan: Plan, points: Array, allowed: Array) -> Array:
    """The allowed point with the most animals, among those at which the forcing begins."""
    allowed &= jnp.arange(len(points)) % plan.forcing == 0
    totals = jnp.where(step.is_count[None], points, 0.0).sum(1)
    return jnp.argmax(jnp.where(allowed, totals, -1.0))


def _distance(offset: Array, phase: Array) -> Array:
    return jnp.where(phase[:, None] == 0, jnp.abs(offset), 0.0).max()


def _among(entries: Array, matrix: Array) -> Array:
    return jnp.where(entries[:, None] & entries[None], matrix, 0.0)


class Floquet(NamedTuple):
    multipliers: Array
    exponent: Array
    # The share by which rounding may have changed the cycle's derivatives.
    doubt: Array


def floquet(step: Map, point: Vector, period: Array) -> Floquet:
    """The multipliers of a cycle, for disturbances of every class, empty or not."""
    eye, eps = jnp.eye(len(point), dtype=point.dtype), jnp.finfo(point.dtype).eps
    present = occupied(step, point)

    def multiply(time: Array, carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        # The product is kept at a size of 1, since over a long period it could underflow.
        x, product, log_size = carry
        after, linear = jax.linearize(lambda x: step(x, time), x)
        product = jax.vmap(linear, 1, 1)(product)
        largest = jnp.abs(product).max()
        largest = jnp.where((largest > 0) & (largest < jnp.inf), largest, 1.0)
        return after, product / largest, log_size + jnp.log(largest)

    def linearised(x: Vector, _: None) -> tuple[Vector, Any]:
        _, product, log_size = lax.fori_loop(0, period, multiply, (x, eye, jnp.zeros((), x.dtype)))
        slack = eye - _among(present, product * jnp.exp(log_size))
        return x + jnp.linalg.solve(slack, eps * jnp.abs(x)), (product, log_size, slack)

    # Derivatives solve with I - M. So take M again, as far from the point as rounding may put it.
    _, (products, log_sizes, slacks) = lax.scan(linearised, point, length=2)
    change = jnp.linalg.solve(slacks[0], slacks[1] - slacks[0])
    size = sizes(step, jnp.abs(point))
    doubt = jnp.abs((change * size[None]).sum(1) / size).max()
    scaled = spectrum(products[0])
    exponent = (jnp.log(jnp.abs(scaled[0])) + log_sizes[0]) / period
    return Floquet(scaled * jnp.exp(log_sizes[0]), exponent, doubt)
