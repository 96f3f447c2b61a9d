"""The mean of a statistic over replicates, with a gradient that passes through chance."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from diffpop._errors import InputError, check_choice
from diffpop._jaxprs.frozen import Frozen
from diffpop._jaxprs.softening import thresholded
from diffpop._parameters import Value, is_traced
from diffpop._runtime.blocks import each_block
from diffpop._runtime.compiling import compiled
from diffpop._runtime.settings import is_transformed
from diffpop._runtime.threads import workers
from diffpop.gradients.audit import refuse_hidden_parameters
from diffpop.gradients.gradient import Problem, Sums, gradient_sums, value_sums
from diffpop.simulation.devices import Devices, flat_mesh, on_every_device, shared_out
from diffpop.simulation.ensemble import block_size, checked_replicates, run_shapes
from diffpop.simulation.faults import first_fault
from diffpop.simulation.model import Model
from diffpop.simulation.preparing import prepare
from diffpop.simulation.runs import Run
from diffpop.simulation.setup import Observers, Setup
from diffpop.simulation.tangents import along, refusing_derivatives

ESTIMATORS = ("score", "relaxed")

# About how many numbers reverse mode holds for each step, and for each class in each step.
_HELD_PER_STEP, _HELD_PER_CLASS = 24, 8
_MOST_HELD = 2**26
_MOST_REPLICATES = 2048
_BLOCKS_PER_CALL = 8
_FIRST_ONLY = "expectation has first derivatives only. Take differences of its gradient."


def expectation(
    statistic: Callable[[Run], Value],
    model: Model,
    initial: Value,
    steps: int,
    replicates: int,
    *,
    key: Any,
    estimator: str = "score",
    demographic: bool = True,
    environmental: bool = True,
    observe: Observers | None = None,
    devices: Devices = None,
) -> Array:
    """The mean of a statistic of a run, as a JAX value that `grad`, `jit` and `vmap` accept.

    The gradient is that of the true expectation, estimated from the same replicates, for the
    model's parameters, the starting counts and whatever the statistic closes over. At a rate of 0
    or 1 it is one-sided, and at a whole quota it is that for a slightly larger one. A cut-off with
    no derivative, such as a breeding limit, gets NaN. Second derivatives are refused.

    Args:
        statistic: A function of one `Run`, giving a number, a truth value or an array of them.
        estimator: `"score"` runs the replicates of `simulate`, and its gradient is unbiased.
            `"relaxed"` replaces whole-number draws and thresholds by smooth stand-ins. That biases
            the value and the gradient, and is the way through a threshold on continuous abundance.

    The other arguments are those of `simulate`. A broken replicate raises `InputError`, or gives
    NaN under `jit` or `vmap`.

    >>> import jax, diffpop as dp
    >>> def survivors(rate):
    ...     model = dp.Model(hunt=dp.policy.Proportional(rate))
    ...     last = lambda run: run.total[-1]
    ...     return dp.expectation(last, model, 10, 1, replicates=20_000, key=jax.random.key(0))
    >>> round(float(jax.grad(survivors)(0.3)))
    -10
    """
    problem = pose(
        statistic, model, initial, steps, key, estimator, demographic, environmental, observe
    )
    refuse_hidden_parameters(problem.setup)
    mean = _mean(problem, replicates=checked_replicates(replicates), mesh=flat_mesh(devices))
    return mean.reshape(problem.statistic.shape)


def pose(
    statistic: Callable[[Run], Value],
    model: Model,
    initial: Value,
    steps: int,
    key: Any,
    estimator: str,
    demographic: bool,
    environmental: bool,
    observe: Observers | None,
) -> Problem:
    """Check the arguments of `expectation`, and put them in the form that the engine takes."""
    check_choice("estimator", estimator, ESTIMATORS)
    relaxed = estimator == "relaxed"
    setup = prepare(model, initial, steps, key, demographic, environmental, observe, relaxed)
    shapes = run_shapes(setup)
    try:
        return Problem(setup, Frozen(statistic, shapes))
    except IndexError as error:
        error.add_note("A statistic gets one replicate, so run.total has the single axis of time.")
        raise


def sums(
    problem: Problem, replicates: int, mesh: Mesh | None, moving: Any = None, apart: bool = False
) -> Sums:
    """Sums over all replicates, with gradients for the leaves at which `moving` is True.

    With `apart`, so is what their standard errors need, and one-sided derivatives are marked.
    """
    setup = problem.setup
    if moving is None:
        work, given = value_sums, problem
        size = block_size(setup.cells, (setup.steps + 1) * (2 + setup.cells))
    else:
        work, given = gradient_sums, (*eqx.partition(problem, moving), apart)
        size = _gradient_block(setup, sum(map(np.size, jax.tree.leaves(given[0]))) * apart)
    # A model with no noise needs only the smallest block, which has two halves.
    size, count = size if replicates > 2 else 2, np.asarray(replicates, np.uint32)
    if mesh is not None or is_transformed(problem):
        given = given if mesh is None else on_every_device(given)
        total = _all_blocks(work, given, count, size, mesh)
    else:
        given = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, given)
        span = size * min(-(-replicates // (size * workers())), _BLOCKS_PER_CALL)

        def several(first: int) -> list[Sums]:
            end = min(first + span, replicates)
            rows = compiled(_blocks)(work, given, np.array([first, end], np.uint32), size)
            rows = jax.tree.map(np.asarray, rows)
            used = range(-(-(end - first) // size))
            return [jax.tree.map(operator.itemgetter(row), rows) for row in used]

        # Blocks are added one by one, so the number of cores cannot change the rounding.
        blocks = itertools.chain.from_iterable(each_block(several, replicates, span))
        total = functools.reduce(functools.partial(jax.tree.map, np.add), blocks)
    if not is_traced(total) and not np.all(np.isfinite(total.value)):
        raise InputError(first_fault(setup, replicates) or "The statistic is NaN or infinite.")
    return total


def _gradient_block(setup: Setup, own: int) -> int:
    """Replicates in a block, if each holds `own` derivatives.

    The baseline is fitted block by block, so the size must be the same on every kind of device.
    """
    held = (setup.steps + 1) * (_HELD_PER_STEP + _HELD_PER_CLASS * setup.cells) + 8 * own
    most = min(_MOST_HELD // held, max(2**15 // setup.cells, 256), _MOST_REPLICATES)
    return 2 ** int(math.log2(max(most, 2)))


def _block(work: Callable[..., Sums], given: Any, first: Value, count: Value, size: int) -> Sums:
    indices = first + jnp.arange(size, dtype=jnp.uint32)
    return work(given, indices, indices < count)


def _blocks(work: Callable[..., Sums], given: Any, span: Array, size: int) -> Sums:
    """The sums of each block in a span of replicates, on a new first axis.

    The system hands over working memory anew for each call, which can cost as much as one block.
    """
    first, end = span
    traced = eqx.filter_jit(_block)

    def fill(row: Array, rows: Sums) -> Sums:
        block = traced(work, given, first + row * size, end, size)
        return jax.tree.map(lambda stack, part: stack.at[row].set(part), rows, block)

    shapes = eqx.filter_eval_shape(traced, work, given, first, end, size)
    rows = jax.tree.map(lambda x: jnp.zeros((_BLOCKS_PER_CALL, *x.shape), x.dtype), shapes)
    return lax.fori_loop(jnp.uint32(0), (end - first + size - 1) // size, fill, rows)


@eqx.filter_jit
def _all_blocks(
    work: Callable[..., Sums], given: Any, count: Value, size: int, mesh: Mesh | None
) -> Sums:
    stride, traced = size * (1 if mesh is None else mesh.size), eqx.filter_jit(_block)

    def own_blocks(given_count: tuple[Any, Array], device: Array) -> Sums:
        given, count = given_count

        def add(carry: tuple[Array, Sums]) -> tuple[Array, Sums]:
            first, total = carry
            block = traced(work, given, first, count, size)
            return first + stride, jax.tree.map(jnp.add, total, block)

        shapes = eqx.filter_eval_shape(traced, work, given, count, count, size)
        start = (device * size, jax.tree.map(jnp.zeros_like, shapes))
        return lax.while_loop(lambda carry: carry[0] < count, add, start)[1]

    if mesh is None:
        return own_blocks((given, count), jnp.uint32(0))
    return shared_out(own_blocks, (given, count), mesh, summed=True)


@eqx.filter_custom_jvp
def _mean(problem: Problem, *, replicates: int, mesh: Mesh | None) -> Array:
    return jnp.asarray(sums(problem, replicates, mesh).value) / replicates


@_mean.def_jvp
def _(primals: Any, tangents: Any, *, replicates: int, mesh: Mesh | None) -> tuple[Array, Array]:
    # The gradient is summed block by block on the way forward, so memory never grows with the
    # number of replicates.
    problem = refusing_derivatives(_FIRST_ONLY, primals[0])
    directions = jax.tree.structure(problem).flatten_up_to(tangents[0])
    moving = jax.tree.unflatten(jax.tree.structure(problem), [d is not None for d in directions])
    total = sums(problem, replicates, mesh, moving)
    given = [direction for direction in directions if direction is not None]
    value = jnp.asarray(total.value) / replicates
    gradient = _without_blind_zeros(problem, moving, total.gradient)
    return value, _change(value, jax.tree.leaves(gradient), given, 1 / replicates)


def _without_blind_zeros(problem: Problem, moving: Any, gradient: Any) -> Any:
    """NaN where the relaxed estimator sees no effect on an event of a rate that is 0 or 1.

    There it moves every replicate by a sliver of an animal, which may reach no ramp, when in truth
    a sliver of the replicates move by a whole one.
    """
    setup = problem.setup
    if not (
        setup.relaxed and setup.demographic and thresholded(problem.statistic, run_shapes(setup))
    ):
        return gradient

    def marked(value: Array, slope: Array) -> Array:
        return jnp.where(((value == 0) | (value == 1)) & (slope == 0), jnp.nan, slope)

    return jax.tree.map(marked, eqx.filter(problem, moving), gradient)


@jax.jit
def _change(value: Array, gradients: list[Array], directions: list[Array], scale: float) -> Array:
    gradient = jnp.hstack([part.reshape(len(value), part[0].size) for part in gradients])
    gradient *= jnp.where(jnp.isfinite(value), scale, jnp.nan)[:, None]
    return along(gradient, jnp.concatenate([part.ravel() for part in directions]))
