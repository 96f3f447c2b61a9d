"""Surveys as the padded arrays that the likelihood reads."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from diffpop._errors import InputError, check_choice
from diffpop._parameters import Value
from diffpop.data import Surveys
from diffpop.inference.form import Options

MOST_STEPS = 20_000


class Series(NamedTuple):
    """One population on a grid of steps. Every survey falls on a node, and node 0 is the first.

    The first seven arrays have an entry for each node, and the rest for each step between two
    nodes. Padding is steps of length 0 whose nodes are not `seen`. No entry is NaN.
    """

    time: Value
    count: Value  # at a node with no survey, a harmless stand-in
    seen: Value
    variance: Value  # the survey's known variance on the fit's scale; 0 if not known
    restart: Value  # whether the next step begins from this count
    span: Value  # time since the survey before
    latest: Value  # the index of the latest node with a survey
    dt: Value
    loss: Value
    period: Value  # (steps, breaks + 1): the share of the step spent under each r
    covariates: Value  # (steps, effects), centred

    def padded(self, steps: int) -> "Series":
        """The same series on a grid of `steps` steps."""
        return Series(*(rows[0] for rows in stack_padded([self], steps)))


def stack_padded(many: Sequence[Series], steps: int) -> Series:
    """Several series, each padded to `steps` steps, with a new leading axis."""
    lengths = np.array([len(series.dt) for series in many])
    arrays = []
    for name, parts in zip(Series._fields, zip(*many, strict=True), strict=True):
        extra = len(parts[0]) - lengths[0]
        own, place = (lengths + extra)[:, None], np.arange(steps + extra)
        rows = np.concatenate(parts)[own.cumsum(axis=0) - own + np.minimum(place, own - 1)]
        if name in ("seen", "restart", "dt", "loss"):
            rows[place >= own] = 0
        arrays.append(rows)
    return Series(*arrays)


def bucket(steps: int) -> int:
    """The padded length of a grid: one of a few sizes, so that few shapes are ever compiled."""
    return next((size for size in (20, 40) if steps <= size), 1 << max(steps - 1, 63).bit_length())


def series_of(surveys: Surveys, options: Options, leap: bool) -> tuple[Series, dict[str, float]]:
    """The unpadded series, and the mean of each covariate.

    With `leap`, one step of any length is exact, so each gap is crossed in one.
    """
    rows = np.flatnonzero(surveys.made)
    times, counts = surveys.time[rows], surveys.count[rows]
    _check_counts(surveys, rows, options)
    for time in options.breaks:
        if not times[0] < time < times[-1]:
            raise InputError(
                f"The break at {time:.10g} must fall between the first survey "
                f"({times[0]:.10g}) and the last ({times[-1]:.10g})."
            )
    cuts = options.step == "flow"
    plain, nodes, survey = _layout(times.tobytes(), options.dt, options.breaks, cuts, leap)
    grid, restart = plain.time, plain.seen if options.noise == "process" else plain.restart
    if options.restart:
        moved = [
            surveys.losses_between(times[:-1], times[1:], kind) != 0
            for kind in ("removals", "introductions")
        ]
        restart = restart.copy()
        restart[nodes] = np.append(True, moved[0] | moved[1])
    series = plain._replace(
        count=counts[survey],
        variance=_known_variance(surveys, rows, options)[survey],
        restart=restart,
        loss=surveys.losses_between(grid[:-1], grid[1:]) if surveys.losses else plain.loss,
    )
    means = {}
    if columns := [column for columns in options.covariates.values() for column in columns]:
        values = {column: _covariate(surveys, column, grid) for column in columns}
        means = {column: float(np.average(values[column], weights=plain.dt)) for column in values}
        centred = np.column_stack([values[column] - means[column] for column in columns])
        series = series._replace(covariates=centred)
    if options.losses == "end" and options.scale == "log" and not options.index:
        before = counts[1:] + series.loss[nodes[1:] - 1]
        for row in rows[1:][(before <= 0) & restart[nodes[1:]]]:
            raise InputError(
                f"{surveys.where(row)}: the count is no more than the animals just introduced, "
                "which has no logarithm. Use losses='spread' or scale='natural'."
            )
    return series, means


@functools.lru_cache(maxsize=64)
def _layout(
    survey_times: bytes, step: float, breaks: tuple[float, ...], cuts: bool, leap: bool
) -> tuple[Series, np.ndarray, np.ndarray]:
    """What the times alone decide: an empty series, each survey's node, and each node's survey.

    The series of a database often share their times, and then share these arrays.
    """
    times = np.frombuffer(survey_times)
    grid = times if leap else _grid(times, step, breaks if cuts else ())
    nodes, dt = np.searchsorted(grid, times), np.diff(grid)
    survey = np.searchsorted(times, grid, side="right") - 1
    seen, restart = np.zeros((2, len(grid)), bool)
    seen[nodes] = True
    edges = np.array([-np.inf, *breaks, np.inf])
    series = Series(
        time=grid,
        count=None,
        seen=seen,
        variance=None,
        restart=restart,
        span=np.append(1.0, np.diff(times))[survey],
        latest=nodes[survey],
        dt=dt,
        loss=np.zeros(len(dt)),
        period=np.diff(np.clip(edges, grid[:-1, None], grid[1:, None]), axis=1) / dt[:, None],
        covariates=np.zeros((len(dt), 0)),
    )
    for shared in series:
        if shared is not None:
            shared.flags.writeable = False
    return series, nodes, survey


def _grid(times: np.ndarray, dt: float, cuts: tuple[float, ...]) -> np.ndarray:
    """Steps of `dt` from each survey, the last shorter, which also stop at each of `cuts`."""
    steps = np.maximum(np.ceil(np.diff(times) / dt - 1e-3), 1)
    if steps.sum() > MOST_STEPS:
        raise InputError(
            f"dt={dt:g} takes {steps.sum():.0f} steps to cross the surveys, and the most "
            f"is {MOST_STEPS}. Use a longer dt, in the unit of the surveys' times."
        )
    steps = steps.astype(int)
    within = np.arange(steps.sum()) - np.repeat(np.cumsum(steps) - steps, steps)
    grid = np.append(np.repeat(times[:-1], steps) + within * dt, times[-1])
    new = [time for time in cuts if np.abs(grid - time).min() > 1e-3 * dt]
    return np.union1d(grid, new) if new else grid


def _check_counts(surveys: Surveys, rows: np.ndarray, options: Options) -> None:
    counts = surveys.count[rows]
    if not counts.any():
        raise InputError(f"{surveys.source or 'Surveys'}: every count is zero.")
    if options.survey_error != "normal":
        for row in rows[counts != np.round(counts)]:
            raise InputError(
                f"{surveys.where(row)}: survey_error={options.survey_error!r} needs whole "
                f"counts, not {surveys.count[row]:g}."
            )
    elif options.scale == "log":
        for row in rows[counts == 0]:
            raise InputError(
                f"{surveys.where(row)}: a count of zero has no logarithm. Use scale='natural', or "
                "noise='both' with survey_error='poisson' or 'negative_binomial'."
            )


def uses_standard_errors(options: Options) -> bool:
    return options.noise != "process" and options.survey_error == "normal" and not options.restart


def _known_variance(surveys: Surveys, rows: np.ndarray, options: Options) -> np.ndarray:
    if surveys.se is None or not uses_standard_errors(options):
        return np.zeros(len(rows))
    se, counts = surveys.se[rows], surveys.count[rows]
    if options.noise == "observation":
        for row in rows[se == 0]:
            raise InputError(
                f"{surveys.where(row)}: a standard error of zero would force the trajectory "
                "through this count. Leave it blank, or use noise='both'."
            )
    if options.scale == "log":
        variance = np.maximum(np.log1p((se / counts) ** 2), 1e-12)
    else:
        variance = np.maximum(se**2, 1e-12 * counts.mean() ** 2)
    return np.nan_to_num(variance)


def _covariate(surveys: Surveys, column: str, grid: np.ndarray) -> np.ndarray:
    """A covariate's mean over each step. A row's value holds for the same period as its losses."""
    if not surveys.covariates:
        raise InputError(f"The surveys have no covariates, so {column!r} cannot be used.")
    check_choice("A covariate", column, surveys.covariates)
    values = surveys.covariates[column]
    begin, end = surveys.loss_periods()
    overlap = np.minimum(grid[1:, None], end) - np.maximum(grid[:-1, None], begin)
    overlap = np.where(overlap > 1e-9, overlap, 0.0)
    for row in np.flatnonzero(np.isnan(values) & overlap.any(axis=0)).tolist():
        raise InputError(f"{surveys.where(row)}: the covariate {column!r} is blank.")
    for step in np.flatnonzero(overlap.sum(axis=1) < np.diff(grid) - 1e-6):
        raise InputError(
            f"The covariate {column!r} does not cover the time from {grid[step]:.10g} to "
            f"{grid[step + 1]:.10g}. Add a row for each year, with a blank count if need be."
        )
    means = overlap @ np.nan_to_num(values) / overlap.sum(axis=1)
    if np.ptp(means) <= 1e-12 * np.abs(means).max():
        raise InputError(f"The covariate {column!r} is the same in every step of the fit.")
    return means
