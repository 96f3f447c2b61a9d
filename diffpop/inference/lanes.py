"""Maximising many likelihoods at once: every start of every series is a lane of one kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffpop._parameters import Value
from diffpop._runtime.blocks import KERNEL_THREADS, by_blocks, take
from diffpop._runtime.compiling import compiled
from diffpop._runtime.settings import float64
from diffpop._runtime.threads import Pool
from diffpop.inference._kernels import effort_for, in_blocks, kernel_of
from diffpop.inference.form import Form
from diffpop.inference.likelihood import objective
from diffpop.inference.optimiser import MOST_ITERATIONS, Box, Search, Status, begin, iterate
from diffpop.inference.series import Series

FEW_LANES = 8
_COMMON_SIZE = 6
_ROUND = 3  # iterations after which finished lanes make way for others


class Optimum(NamedTuple):
    """Where searches ended. The Hessian is that of minus the log-likelihood, unconstrained."""

    point: Value
    loglik: Value
    hessian: Value
    status: Value
    passed_over: float = 0.0  # how much higher an optimum was, whose trajectory cycles

    @property
    def converged(self) -> Value:
        return (self.status == Status.CONVERGED) | (self.status == Status.CORNER)


def _without_lone_sd(box: Box, form: Form) -> tuple[Value, Value, Box]:
    """Whether a lone standard deviation is estimated, its floor, and the box of all the rest."""
    entry = form.slot[form.lone_sd].first if form.lone_sd else -1
    others = np.arange(box.free.shape[-1]) != entry
    return box.free[..., entry], box.low[..., entry], box._replace(free=box.free & others)


def _derivatives_of_lanes(trials: Value, inputs: tuple, form: Form) -> tuple:
    """Each lane's point, with the objective's value, gradient and Hessian there."""
    size = len(form.entries)
    points, lane = trials[:, :size], functools.partial(objective, form=form)
    if form.one_step and not form.solved_numerically:
        found = jax.vmap(functools.partial(_over_reverse, jax.jit(lane)))(points, inputs)
    else:
        # Traced once into a flat program, which is quicker to differentiate than its Python.
        found = _in_pairs(
            jax.jit(lambda shift: jax.vmap(lane)(points + shift[None], *inputs)), size
        )
    more = (0, trials.shape[1] - size)
    return tuple(jnp.pad(part, [(0, 0), *[more] * (part.ndim - 1)]) for part in found)


def _over_reverse(function: Callable, point: Value, inputs: tuple) -> tuple:
    def gradient(point: Value) -> tuple[Value, tuple]:
        (height, moved), slope = jax.value_and_grad(function, has_aux=True)(point, *inputs)
        return slope, (moved, height, slope)

    hessian, found = jax.jacfwd(gradient, has_aux=True)(point)
    return *found, hessian


def _in_pairs(shifted: Callable, size: int) -> tuple:
    """Forward mode, which suits loops. One `vmap` over pairs of entries traces sooner than two."""

    def pair(one: Value, other: Value) -> tuple:
        def slope_at(shift: Value) -> tuple[Value, tuple]:
            height, slope, moved = jax.jvp(shifted, (shift,), (one,), has_aux=True)
            return slope, (moved, height)

        slope, bend, found = jax.jvp(slope_at, (jnp.zeros(size),), (other,), has_aux=True)
        return *found, slope, bend

    (rows, columns), place, axes = np.triu_indices(size), np.zeros((size, size), int), np.eye(size)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    *found, slopes, bends = jax.vmap(pair, out_axes=(None, None, 1, 1))(axes[rows], axes[columns])
    return *found, slopes[:, np.diag(place)], bends[:, place]


def _iterate_lanes(search: Search, tried: tuple, box: Box) -> tuple:
    return tuple(jax.tree.leaves(jax.vmap(iterate)(search, tried, box)))


def maximise(
    form: Form,
    series: Series,
    box: Box,
    starts: np.ndarray,
    *,
    owners: np.ndarray | None = None,
    iterations: int = MOST_ITERATIONS,
    width: int = FEW_LANES,
    race: float | None = None,
    enough: float = np.inf,
) -> Optimum:
    """Climb from each row of `starts`, in float64. Entries that are not free stay as they start.

    `series` is one series; or a stack, of which lane i uses row `owners[i]` (by default row i).
    The arrays of `box` broadcast against `starts`. Lanes run in blocks of `width`, so any number
    of them shares one compilation. In a `race`, a lane is stopped if it would need more than that
    many iterations, at its present pace, to catch the leading lane of its series. All the lanes
    of a series stop once one has a log-likelihood of `enough`.
    """
    starts = np.asarray(starts, np.float64)
    if np.ndim(series.dt) == 1:
        series, owners = stack([series]), np.zeros(len(starts), int)
    rows = np.arange(len(starts)) if owners is None else owners
    box = Box(*(np.broadcast_to(part, starts.shape) for part in box))
    unit = np.where(np.isnan(box.unit), np.where(starts == 0, 1.0, np.abs(starts)), box.unit)
    box = box._replace(unit=unit)
    # A few lanes are padded to a common number of entries, so all models share the optimiser.
    size, few = starts.shape[1], width <= FEW_LANES
    padding = ((0, 0), (0, max(_COMMON_SIZE - size, 0) * few))
    estimate_sd, least_sd, box = _without_lone_sd(box, form)
    box = Box(np.pad(box.free, padding), *(np.pad(p, padding, constant_values=1) for p in box[1:]))
    with float64():
        search = begin(np.pad(starts, padding), np)
    (leaves, tree), pace = jax.tree.flatten(search), np.zeros(len(starts))
    differentiate = kernel_of(_derivatives_of_lanes, effort_for(form) if few else 2, form=form)
    advance = kernel_of(_iterate_lanes, 0 if few else 2)

    def run(lanes: np.ndarray, budget: int) -> None:
        block = np.resize(lanes, width)
        state, limits = take(search, block), take(box, block)
        inputs = estimate_sd[block], least_sd[block], take(series, rows[block])
        for _ in range(budget):
            state = tree.unflatten(advance(state, differentiate(state.trial, inputs), limits))
        for whole, part in zip(leaves, jax.tree.leaves(state), strict=True):
            whole[lanes] = np.asarray(part)[: len(lanes)]

    with float64(), Pool(KERNEL_THREADS) as pool:
        while len(active := np.flatnonzero(search.status == Status.RUNNING)) and iterations > 0:
            blocks = [active[first : first + width] for first in range(0, len(active), width)]
            budget, before = min(iterations, _ROUND), search.value[active]
            # The first block runs alone, so that only one thread ever compiles.
            if not search.iterations.any() or len(blocks) == 1:
                run(blocks.pop(), budget)
            list(pool.each(functools.partial(run, budget=budget), blocks))
            iterations -= budget
            content = np.isin(rows, rows[-search.value >= enough])
            search.status[content & (search.status == Status.RUNNING)] = Status.OUTRUN
            if race is not None:
                lead = np.full(rows.max() + 1, np.inf)
                np.minimum.at(lead, rows, search.value)
                with np.errstate(invalid="ignore"):
                    pace[active] = np.fmin(
                        pace[active] / 2 + (before - search.value[active]) / (2 * budget), 1.0
                    )
                    pace[active[np.isinf(before)]] = 1e-2
                    lost = search.value - lead[rows] > race * pace
                search.status[lost & (search.status == Status.RUNNING)] = Status.OUTRUN
    hessian = search.hessian[:, :size, :size]
    return Optimum(search.point[:, :size], -search.value, hessian, search.status)


def heights(form: Form, series: Series, box: Box, points: np.ndarray, width: int) -> np.ndarray:
    """The log-likelihood at `points`, whose axes are (series, starts, entries)."""
    inputs = *_without_lone_sd(box, form)[:2], series
    if width <= FEW_LANES:
        each = (in_blocks(objective, p, *take(inputs, i), form=form) for i, p in enumerate(points))
        return -np.array([values for values, _ in each])
    kernel = compiled(_heights_of_rows, 2, "form")
    return by_blocks(lambda rows: kernel(*rows, form=form), (points, inputs), width // 4)


def _heights_of_rows(points: Value, inputs: tuple, form: Form) -> Value:
    def row(points: Value, inputs: tuple) -> Value:
        return -jax.vmap(lambda point: objective(point, *inputs, form=form)[0])(points)

    return jax.vmap(row)(points, inputs)


def stack(trees: Sequence[Any]) -> Any:
    """Named tuples of arrays as one, with a new leading axis."""
    return type(trees[0])(*(np.array(parts) for parts in zip(*trees, strict=True)))
