"""One noiseless step of a model as a map of vectors, and the search for a point that it keeps."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from diffpop._parameters import is_traced, within_domains
from diffpop.simulation.setup import Setup
from diffpop.simulation.step import Carry, Luck, begin
from diffpop.simulation.step import step as one_step

Vector = Float[Array, " entry"]

# The population is followed in rounds until its mean over a round is steady.
_ROUND, _MOST_ROUNDS, _STEADY = 240, 100, 1e-3
_MOST_NEWTON_STEPS, _HALVINGS = 60, 12
# The map must be the same at all these times, and from one point at each of the first _EACH_TIME.
_TIMES = (*range(1, 13), 20, 50, 100, 1000, 10_000)
_EACH_TIME = 4096

# What a search can come to.
FOUND, BROKEN, NOT_FOUND, DRIFTS, NOT_ISOLATED, TIMED = range(6)


class _Unchecked(Luck):
    """A search may pass through counts below zero."""

    def checked(self, counts: Array) -> Array:
        return counts


@eqx.filter_jit
def _stepped(setup: Setup, checked: bool, before: Carry, time: Array) -> tuple[Carry, Any]:
    """A search steps in many places, and this is traced once for them all."""
    luck = (Luck if checked else _Unchecked)(setup, jnp.uint32(0))
    after, _, ledger = one_step(luck, before, time)
    return after, ledger


class Solvable(Protocol):
    """What Newton's method needs of a map."""

    is_count: Array

    def scale(self, point: Vector) -> Vector: ...

    def __call__(self, point: Vector) -> Vector: ...


class Map:
    """A step on one vector: the counts, and then the floats that the processes remember.

    A `faithful` map does all that a projection does. Negative counts become NaN, and the vector
    holds the whole numbers and switches that are remembered too.
    """

    def __init__(self, setup: Setup, faithful: bool = False) -> None:
        self._setup, self._faithful = setup, faithful
        counts, memories = begin(Luck(setup, jnp.uint32(0)))
        moving, self._counters = eqx.partition(memories, faithful or eqx.is_inexact_array)
        self._types = jax.tree.map(lambda memory: memory.dtype, moving)
        self.start, self._unravel = ravel_pytree((counts, _as_floats(moving)))
        self.is_count = jnp.arange(len(self.start)) < counts.size
        # Fewer animals than this are as good as none, in whatever unit they are counted.
        self._few = lax.stop_gradient(1e-3 * jnp.where(counts.sum() > 0, counts.sum(), 1.0))

    def counts(self, point: Vector) -> Array:
        return self._unravel(point)[0]

    def scale(self, point: Vector) -> Vector:
        """The size against which a change in each entry is judged."""
        total = jnp.maximum(self.counts(point).sum(), self._few)
        return jnp.where(self.is_count, total, jnp.maximum(jnp.abs(point), 1.0))

    def __call__(self, point: Vector, time: Any = 0) -> Vector:
        return self.step(point, time)[0]

    def step(self, point: Vector, time: Any = 0) -> tuple[Vector, dict[str, Any], Array]:
        """The next point, what each process booked, and whether any whole-number memory moved."""
        counts, floats = self._unravel(point)
        memories = eqx.combine(jax.tree.map(_restored, floats, self._types), self._counters)
        before, time = Carry(counts, memories), jnp.asarray(time, jnp.int32)
        after, ledger = _stepped(self._setup, self._faithful, before, time)
        moving, counters = eqx.partition(after.memories, self._faithful or eqx.is_inexact_array)
        same = jax.tree.leaves(jax.tree.map(jnp.array_equal, counters, self._counters))
        point = ravel_pytree((after.counts, _as_floats(moving)))[0]
        return point, ledger, ~jnp.all(jnp.array(same, bool))


def _as_floats(memories: Any) -> Any:
    return jax.tree.map(lambda memory: memory.astype(float), memories)


def _restored(memory: Array, dtype: Any) -> Array:
    return (memory if jnp.issubdtype(dtype, jnp.inexact) else jnp.round(memory)).astype(dtype)


def held_still(setup: Setup) -> Setup:
    """The setup for a search, through whose iterations no derivative passes."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, setup)


def is_out_of_range(setup: Setup) -> Array:
    return ~within_domains(setup.model) | ~jnp.all(setup.initial >= 0)


class Search(NamedTuple):
    point: Vector
    eigenvalues: Array
    verdict: Array


@eqx.filter_jit
def search(setup: Setup, settled: bool) -> Search:
    """Newton's method, from where the population settles or else from its start."""
    step = Map(setup)
    start, steady = _settle(step) if settled else (step.start, jnp.array(True))
    point, jacobian, misfit = newton(step, start)
    eps = jnp.finfo(point.dtype).eps
    finite = jnp.isfinite(jacobian).all()
    eigenvalues = spectrum(jacobian)
    repels = ((eigenvalues.real > 1) & (eigenvalues.imag == 0)).any()
    moved = (jnp.abs(point - step.start) / step.scale(point)).max() > 100 * eps
    # A population cannot have settled on a point that drives it steadily away.
    astray = settled & repels & moved
    faults = {
        BROKEN: is_out_of_range(setup),
        TIMED: is_timed(step, jnp.stack([step.start, point]), jnp.zeros(2, jnp.int32)),
        DRIFTS: ~jnp.isfinite(start).all() | (astray & ~steady),
        NOT_FOUND: ~(misfit <= 200 * eps) | ~finite | astray,
        NOT_ISOLATED: jnp.abs(eigenvalues - 1).min() < 200 * eps,
    }
    return Search(point, eigenvalues, jnp.select(list(faults.values()), list(faults), FOUND))


def spectrum(matrix: Array) -> Array:
    """The eigenvalues, largest in modulus first. They are NaN unless every entry is finite."""
    finite = jnp.isfinite(matrix).all()
    eigenvalues = jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0))
    return jnp.where(finite, eigenvalues[jnp.argsort(-jnp.abs(eigenvalues))], jnp.nan)


def implicit(step: Callable[[Vector], Vector], point: Vector) -> Vector:
    """A fixed point of `step`, with the derivatives that the implicit function theorem gives it."""

    def solve(linear: Callable[[Vector], Vector], change: Vector) -> Vector:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(point)), change)

    return lax.custom_root(lambda x: step(x) - x, point, lambda _, found: found, solve)


def _settle(step: Map) -> tuple[Vector, Array]:
    """The mean of the last round of steps, which lies inside any cycle, and if it is steady."""

    def one_round(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, point, before, _ = carry
        point, path = lax.scan(lambda x, _: (step(x), x), point, length=_ROUND)
        mean = path.mean(0)
        return rounds + 1, point, mean, (jnp.abs(mean - before) / step.scale(mean)).max()

    start = (0, step.start, step.start, jnp.full((), jnp.inf))
    end = lax.while_loop(lambda c: (c[0] < _MOST_ROUNDS) & (c[3] > _STEADY), one_round, start)
    return end[2], end[3] <= _STEADY


def newton(
    step: Solvable, start: Vector, most: int = _MOST_NEWTON_STEPS
) -> tuple[Vector, Array, Array]:
    """The best point, the map's Jacobian there, and how far the map moves it."""
    lengths = jnp.append(0.5 ** jnp.arange(_HALVINGS), 0.0)[:, None]
    eps = jnp.finfo(start.dtype).eps

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, point, *_ = carry
        jacobian, after = jax.jacfwd(lambda x: (step(x),) * 2, has_aux=True)(point)
        move = jnp.linalg.solve(jnp.eye(len(point)) - jacobian, after - point)
        trials, scale = point[None] + lengths * move[None], step.scale(point)[None]
        trials = (
            jnp.where(step.is_count[None] & (trials < eps * scale), 0.0, trials).at[-1].set(point)
        )
        misfits = jnp.abs((jax.vmap(step)(trials) - trials) / scale).max(1)
        best = trials[jnp.argmax((misfits < misfits[-1]).at[-1].set(True))]
        return turn + 1, best, jacobian, misfits[-1], jnp.abs((best - point) / scale[0]).max()

    endless = jnp.full((), jnp.inf)
    _, point, jacobian, misfit, move = lax.while_loop(
        lambda carry: (carry[4] > 0) & (carry[0] < most),
        improve,
        (0, start, jnp.zeros((len(start),) * 2), endless, endless),
    )
    # XLA may compute one number twice and round it differently, so each of two neighbouring points
    # can seem the better. Only a search that still takes long steps has failed to end.
    return point, jacobian, jnp.where(move > eps**0.5, jnp.inf, misfit)


def is_timed(step: Map, points: Array, phases: Array, every: int = 1) -> Array:
    """Whether a step from `points`, at their `phases`, differs some multiple of `every` later.

    The first point is also tried at each early time, which finds events that are rare.
    """
    spans = every * jnp.array(_TIMES, jnp.int32)
    probed = jnp.arange(len(points))
    early = jnp.arange(_EACH_TIME // len(_TIMES) * len(_TIMES) + len(_TIMES), dtype=jnp.int32)
    times = jnp.concatenate([phases[:, None] + spans[None], early.reshape(-1, len(_TIMES))])

    def differs(given: tuple[Array, Array]) -> Array:
        point, times = points[given[0]], given[1]
        (now, first), _, counted = jax.vmap(jax.vmap(step.step, (None, 0)), (None, 0))(
            point, jnp.stack([times, times % every])
        )
        # A wave such as sin(2 pi t / every) loses digits as t grows.
        rounding = 100 * jnp.finfo(point.dtype).eps * (1 + (every > 1) * times / (4 * every))
        tolerance = rounding[:, None] * jax.vmap(step.scale)(first)
        return counted.any() | (jnp.abs(now - first) > tolerance).any()

    return lax.map(differs, (jnp.pad(probed, (0, len(times) - len(points))), times)).any()
