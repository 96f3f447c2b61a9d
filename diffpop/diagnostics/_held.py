"""The likelihood maximised with some parameters held, at many values of them at once."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from diffpop._errors import InputError, check_choice
from diffpop.inference.estimates import Estimates
from diffpop.inference.optimiser import Status

_SCREENING = 8  # iterations after which only the two best starts of each point go on
_ITERATIONS = 120


class Ridge(NamedTuple):
    """A row for each set of held values: the best vector found with them, unconstrained."""

    point: np.ndarray
    loglik: np.ndarray
    finished: np.ndarray

    def take(self, rows: np.ndarray) -> "Ridge":
        return Ridge(*(part[rows] for part in self))


def entry_of(problem: Any, name: str) -> int:
    """Where an estimated parameter, such as `"K"` or `"r[1]"`, sits in the vector."""
    name = re.sub(r",\s*", ", ", name) if isinstance(name, str) else name
    check_choice("The parameter", name, problem.form.labels)
    entry = problem.form.labels.index(name)
    if not problem.free[entry]:
        raise InputError(f"{name} was fixed in this fit. Fit again with it free.")
    return entry


def best_with(
    fit: Estimates, entries: Sequence[int], values: np.ndarray, starts: np.ndarray
) -> Ridge:
    """The best optimum for each row of `values`, from its `starts`: (rows, starts, entries)."""
    rows, box = len(values), fit.problem.box
    points = np.clip(starts, box.low, box.high)
    points[:, :, entries] = values[:, None]
    box = box._replace(free=box.free & ~np.isin(np.arange(len(box.free)), entries))

    def leaders(points: np.ndarray, iterations: int, kept: int) -> Ridge:
        found = fit._climb(points, box, iterations)
        loglik = np.where(np.isfinite(found.loglik), found.loglik, -np.inf)
        order = np.argsort(-loglik.reshape(rows, -1), axis=1, kind="stable")[:, :kept]
        finished = found.converged | (found.status == Status.NOT_FINITE)
        return Ridge(found.point, loglik, finished).take(
            order + np.arange(rows)[:, None] * points.shape[1]
        )

    if points.shape[1] > 2:
        points = leaders(points, _SCREENING, 2).point
    return Ridge(*(part[:, 0] for part in leaders(points, _ITERATIONS, 1)))


def spread_gains(
    fit: Estimates, entries: Sequence[int], ridge: Ridge, neighbours: np.ndarray, floor: float
) -> Ridge:
    """Start each row again from its neighbours' optima, for as long as that finds better ones.

    `neighbours` has a row of indices for each row. An optimum below `floor` is not passed on.
    """
    ridge = Ridge(*(part.copy() for part in ridge))
    fresh = np.ones(len(ridge.loglik), bool)
    for _ in range(len(fresh)):
        offered = (fresh & (ridge.loglik > floor))[neighbours]
        rows = np.flatnonzero(offered.any(axis=1))
        if not len(rows):
            break
        heights = np.where(offered, ridge.loglik[neighbours], -np.inf)[rows]
        donors = np.take_along_axis(neighbours[rows], np.argsort(-heights, axis=1)[:, :2], axis=1)
        found = best_with(fit, entries, ridge.point[rows][:, entries], ridge.point[donors])
        fresh[:] = False
        fresh[rows] = found.loglik > ridge.loglik[rows] + 0.01 + fit._noise
        better = found.loglik > ridge.loglik[rows] + 1e-6 + fit._noise
        for part, new in zip(ridge, found, strict=True):
            part[rows[better]] = new[better]
    return ridge


def beaten(highest: float, fit: Estimates) -> tuple[str, ...]:
    """A warning, if a search with parameters held did better than the fit itself."""
    if highest < fit.loglik + 0.01 + fit._noise:
        return ()
    return (
        f"Some values here have a log-likelihood {highest - fit.loglik:.2f} higher than the "
        "fit's, so "
        "the likelihood has several peaks and the fit is not on the highest.",
    )
