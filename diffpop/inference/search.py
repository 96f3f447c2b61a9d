"""Maximising many likelihoods at once: every start of every series is a lane of one kernel."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from diffpop._parameters import Value
from diffpop.inference._compiling import compiled, effort_for
from diffpop.inference._stability import overshoots
from diffpop.inference._starts import starts_for
from diffpop.inference.form import Form
from diffpop.inference.likelihood import objective
from diffpop.inference.optimiser import (
    MOST_ITERATIONS,
    Box,
    Status,
    begin,
    derivatives,
    iterate,
    minimise,
)
from diffpop.inference.problem import Problem
from diffpop.inference.series import Series, bucket

_FEW_LANES = 8
_COMMON_SIZE = 6
_CYCLES_MUST_GAIN = 1.92  # half of the 95% point of chi-square
_ROUND = 6  # iterations after which finished lanes make way for others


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


def climb(start: Value, box: Box, series: Series, form: Form) -> Optimum:
    """The local maximum from one start, as pure JAX. `box.unit` must hold no NaN."""
    estimate_sd, least_sd, box = _without_lone_sd(box, form)
    found = minimise(lambda v: objective(v, estimate_sd, least_sd, series, form), start, box)
    return Optimum(found.point, -found.value, found.hessian, found.status)


def _without_lone_sd(box: Box, form: Form) -> tuple[Value, Value, Box]:
    """Whether a lone standard deviation is estimated, its floor, and the box of all the rest."""
    entry = form.slot[form.lone_sd].first if form.lone_sd else -1
    others = np.arange(box.free.shape[-1]) != entry
    return box.free[..., entry], box.low[..., entry], box._replace(free=box.free & others)


def _derivatives_of_lanes(trials: Value, inputs: tuple, form: Form) -> tuple:
    size = len(form.entries)

    def lane(trial: Value, inputs: tuple) -> tuple:
        found = derivatives(lambda vector: objective(vector, *inputs, form=form), trial[:size])
        return tuple(jnp.pad(part, (0, len(trial) - size)) if part.ndim else part for part in found)

    return jax.vmap(lane)(trials, inputs)


_iterate_lanes = jax.vmap(iterate)


def maximise(
    form: Form,
    series: Series,
    box: Box,
    starts: np.ndarray,
    *,
    owners: np.ndarray | None = None,
    iterations: int = MOST_ITERATIONS,
    width: int = _FEW_LANES,
) -> Optimum:
    """Climb from each row of `starts`, in float64. Entries that are not free stay as they start.

    `series` is one series; or a stack, of which lane i uses row `owners[i]` (by default row i).
    The arrays of `box` broadcast against `starts`. Lanes run in blocks of `width`, so any number
    of them shares one compilation.
    """
    starts = np.asarray(starts, np.float64)
    if np.ndim(series.dt) == 1:
        series, owners = stack([series]), np.zeros(len(starts), int)
    rows = np.arange(len(starts)) if owners is None else owners
    box = Box(*(np.broadcast_to(part, starts.shape) for part in box))
    unit = np.where(np.isnan(box.unit), np.where(starts == 0, 1.0, np.abs(starts)), box.unit)
    box = box._replace(unit=unit)
    # A few lanes are padded to a common number of entries, so all models share the optimiser.
    size, few = starts.shape[1], width <= _FEW_LANES
    padding = ((0, 0), (0, max(_COMMON_SIZE - size, 0) * few))
    estimate_sd, least_sd, box = _without_lone_sd(box, form)
    box = Box(np.pad(box.free, padding), *(np.pad(p, padding, constant_values=1) for p in box[1:]))
    with jax.enable_x64(True):
        search = begin(np.pad(starts, padding), np)
    leaves = jax.tree.leaves(search)
    differentiate = compiled(_derivatives_of_lanes, effort_for(form) if few else None, "form")
    advance = compiled(_iterate_lanes, 0 if few else 1)

    def run(lanes: np.ndarray, budget: int) -> None:
        block = np.resize(lanes, width)
        inputs = estimate_sd[block], least_sd[block], _take(series, rows[block])
        with jax.enable_x64(True):
            state, limits, inputs = jax.device_put(
                (_take(search, block), _take(box, block), inputs)
            )
            for _ in range(budget):
                state = advance(state, differentiate(state.trial, inputs, form=form), limits)
        for whole, part in zip(leaves, jax.tree.leaves(state), strict=True):
            whole[lanes] = np.asarray(part)[: len(lanes)]

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as threads:
        while len(active := np.flatnonzero(search.status == Status.RUNNING)) and iterations > 0:
            blocks = [active[first : first + width] for first in range(0, len(active), width)]
            budget = min(iterations, _ROUND)
            # The first block runs alone, so that only one thread ever compiles.
            if not search.iterations.any() or len(blocks) == 1:
                run(blocks.pop(), budget)
            list(threads.map(run, blocks, [budget] * len(blocks)))
            iterations -= budget
    hessian = search.hessian[:, :size, :size]
    return Optimum(search.point[:, :size], -search.value, hessian, search.status)


def solve(problems: Sequence[Problem]) -> list[Optimum]:
    """The best optimum of each problem, from starts read from its data."""
    optima: dict[int, Optimum] = {}
    for (form, steps), members in _groups(problems).items():
        found = _solve_alike([problems[member] for member in members], form, steps)
        optima |= zip(members, found, strict=True)
    return [optima[member] for member in range(len(problems))]


def stack(trees: Sequence[Any]) -> Any:
    """Named tuples of arrays as one, with a new leading axis."""
    return type(trees[0])(*(np.array(parts) for parts in zip(*trees, strict=True)))


def _take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def _groups(problems: Sequence[Problem]) -> dict[tuple[Form, int], list[int]]:
    """The problems that share each compilation. A small group joins the next longer one."""
    by_form: dict[Form, dict[int, list[int]]] = {}
    for member, problem in enumerate(problems):
        lengths = by_form.setdefault(problem.form, {})
        lengths.setdefault(bucket(len(problem.steps.dt)), []).append(member)
    groups = {}
    for form, lengths in by_form.items():
        waiting: list[int] = []
        for steps in sorted(lengths):
            waiting += lengths[steps]
            if len(waiting) >= 1000 or not any(steps < n <= 4 * steps for n in lengths):
                groups[form, steps], waiting = waiting, []
    return groups


def _solve_alike(problems: list[Problem], form: Form, steps: int) -> list[Optimum]:
    """Every start takes a few steps, and the most promising go on to the end."""
    series = stack([problem.steps.padded(steps) for problem in problems])
    boxes, starts = stack([p.box for p in problems]), [starts_for(p) for p in problems]
    points, waiting = (np.concatenate(parts) for parts in zip(*starts, strict=True))
    owners = np.repeat(np.arange(len(problems)), [len(start.points) for start in starts])
    many = 128 if jax.default_backend() == "cpu" else 4096
    width = many if len(problems) >= 100 else _FEW_LANES

    box = _take(boxes, owners)
    box = box._replace(free=box.free & ~waiting)
    scouting, kept = (12, 4) if form.one_step else (24, 8)
    scouted = maximise(form, series, box, points, owners=owners, iterations=scouting, width=width)

    chosen = _leaders(_merit(problems, scouted, owners), owners, kept)
    owners = owners[chosen]
    box = _take(boxes, owners)
    found = maximise(form, series, box, scouted.point[chosen], owners=owners, width=width)
    # A search that has finished is preferred to one that is ahead by no more than rounding.
    score = _merit(problems, found, owners)
    score += 1e-5 * found.converged + 1e-6 * (found.status == Status.CONVERGED)
    best = _leaders(score, owners, 1)
    passed_over = np.fmax(found.loglik[_leaders(found.loglik, owners, 1)], -1e300)
    passed_over -= np.fmax(found.loglik[best], -1e300)
    return [
        Optimum(found.point[lane], found.loglik[lane], found.hessian[lane], found.status[lane], gap)
        for lane, gap in zip(best, passed_over, strict=True)
    ]


def _merit(problems: list[Problem], found: Optimum, owners: np.ndarray) -> np.ndarray:
    """The log-likelihood, less a handicap for a whole trajectory that cycles.

    Such a trajectory can be bent to follow the survey errors, at countless narrow optima.
    """
    merit, form = found.loglik.copy(), problems[0].form
    if form.step != "flow" and form.noise == "observation":
        lanes = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
        for problem, own in zip(problems, lanes, strict=True):
            merit[own] -= _CYCLES_MUST_GAIN * overshoots(problem, found.point[own])
    return merit


def _leaders(score: np.ndarray, owners: np.ndarray, kept: int) -> np.ndarray:
    """Each owner's `kept` best lanes, counting lanes that have reached the same height as one."""
    order = np.lexsort((-score, owners))
    heights, first = np.nan_to_num(score[order], neginf=-1e300), np.diff(owners[order], prepend=-1)
    order = order[(first != 0) | (np.diff(heights, prepend=0.0) < -1e-7)]
    return order[np.arange(len(order)) - np.searchsorted(owners[order], owners[order]) < kept]
