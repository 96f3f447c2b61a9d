"""Intervals and draws that allow for not knowing how much of the scatter is process noise.

A state-space fit often puts the process noise at or near zero, and the curvature there makes the
trend look far better known than it is. So the fit is repeated over a grid of that noise, and the
repeats are weighted as under a flat prior on its standard deviation.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from diffpop._parameters import REAL
from diffpop.inference.problem import Problem
from diffpop.inference.search import Optimum, maximise
from diffpop.inference.uncertainty import (
    Abundance,
    Curvature,
    abundance_state,
    curvature_at,
    widening,
)
from diffpop.results.interval import tails

_GRID = (np.arange(16) + 0.5) / 16
_WELL_KNOWN = 0.15  # a standard error of the log that leaves the curvature a good guide


class Component(NamedTuple):
    """One normal approximation, on the unconstrained scale, and its share of the whole."""

    weight: float
    problem: Problem
    point: np.ndarray
    loglik: float
    covariance: np.ndarray


def components(problem: Problem, optimum: Optimum, curvature: Curvature) -> list[Component]:
    """The fit itself; or, if its process noise is poorly known, a fit at each plausible value."""
    form, box = problem.form, problem.box
    alone = [Component(1.0, problem, optimum.point, optimum.loglik, curvature.covariance)]
    if form.noise != "both" or not box.free[entry := form.slot["process_sd"].first]:
        return alone
    noises = problem.form.noises
    known = curvature.covariance[entry, entry] < _WELL_KNOWN**2
    if known and not curvature.unidentified[noises].any():
        return alone
    values = 3 * max(problem.sizes.change, np.exp(optimum.point[entry])) * _GRID**2
    starts = np.tile(optimum.point, (len(values), 1))
    for other in np.flatnonzero(noises & curvature.unidentified):
        rough = 0.5 if form.labels[other] == "dispersion" else problem.sizes.change
        starts[:, other] = np.log(rough / 2)
    starts[:, entry] = np.log(values)
    others = np.arange(len(box.free)) != entry
    found = maximise(
        form, problem.series, box._replace(free=box.free & others), starts, iterations=30
    )
    rates = np.flatnonzero(box.free & [slot.domain == REAL for slot in form.entries])
    parts, logs = [], []
    for row in np.flatnonzero(np.isfinite(found.loglik)):
        held = dataclasses.replace(problem, held=np.where(others, problem.held, values[row]))
        covariance = curvature_at(held, found.point[row], found.hessian[row]).covariance
        # Integrating the rates out, and not maximising over them, removes the bias towards zero.
        volume = np.linalg.slogdet(covariance[np.ix_(rates, rates)])[1] / 2
        if np.isfinite(volume):
            parts.append((held, found.point[row], found.loglik[row], covariance))
            logs.append(found.loglik[row] + volume + np.log(_GRID[row]))
    if not parts:
        return alone
    weights = special.softmax(logs)
    weights = np.where(weights > 1e-3, weights, 0.0)
    return [
        Component(w, *part) for w, part in zip(weights / weights.sum(), parts, strict=True) if w
    ]


def interval(
    parts: Sequence[Component], means: np.ndarray, variances: np.ndarray, level: float
) -> np.ndarray:
    """The central interval of a quantity that is normal in each component, along the first axis."""
    if len(parts) == 1:
        reach = widening(parts[0].problem, level) * np.sqrt(variances[0])
        return np.array([means[0] - reach, means[0] + reach])
    shares = tails(level)[:, None]
    weights, sds = np.array([part.weight for part in parts]), np.sqrt(variances) + 1e-150
    low, high = (means - 9 * sds).min(axis=0), (means + 9 * sds).max(axis=0)
    for _ in range(60):
        middle = (low + high) / 2 + 0 * shares
        short = weights @ special.ndtr((middle[:, None] - means) / sds) < shares
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return low


def abundance_band(
    problem: Problem, point: np.ndarray, parts: Sequence[Component], level: float
) -> Abundance:
    """The number of animals at `point`. With no `parts`, its interval takes that as exact."""
    vectors = [point[None]]
    for part in parts:
        spreads, axes = np.linalg.eigh(part.covariance)
        nudges = 1e-4 * (axes * np.sqrt(np.abs(spreads))).T
        vectors.append(part.point + np.vstack([0 * point, nudges, -nudges]))
    means, variances = abundance_state(problem, np.vstack(vectors))
    if parts:
        shape = len(parts), 2 * len(point) + 1, -1
        each = np.nan_to_num(means[1:], nan=np.nan, neginf=-1e3).reshape(shape)
        slopes = np.nan_to_num(np.subtract(*np.split(each[:, 1:], 2, axis=1))) / 2e-4
        spread = variances[1:].reshape(shape)[:, 0] + np.sum(slopes**2, axis=1)
        low, high = interval(parts, each[:, 0], spread, level)
    else:
        reach = special.ndtri(tails(level)[1]) * np.sqrt(variances[0])
        low, high = means[0] - reach, means[0] + reach
    band = np.array([means[0], np.minimum(low, means[0]), np.maximum(high, means[0])])
    with np.errstate(over="ignore"):
        band = np.exp(band) if problem.form.scale == "log" else np.maximum(band, 0.0)
    shown = problem.steps.seen | (problem.form.noise != "process")
    return Abundance(problem.steps.time[shown], *band[:, shown])
