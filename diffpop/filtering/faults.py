"""Say in words why a likelihood is not a number, or why its filter is not to be trusted."""

import dataclasses
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from diffpop._errors import InputError
from diffpop._parameters import NON_NEGATIVE, checked, described_leaves
from diffpop.filtering.kalman import Layout, Record
from diffpop.filtering.linearised import ANIMALS, EVENT
from diffpop.filtering.particle import Island, pooled
from diffpop.filtering.problem import Problem
from diffpop.simulation.faults import first_fault

_FEW_ANIMALS = 15
# The size of a typical whole jump, in standard deviations of a prediction, that spoils its shape.
_LUMPS = {ANIMALS: 0.5, EVENT: 0.2}
_OUTLIER = 6.0
_LEAST_ESS, _MOST_ERROR = 10, 1.0
PARTICLES = 'Use method="particle".'


def check_studies(problem: Problem, terms: dict[str, np.ndarray]) -> None:
    """Refuse shared values that are out of range, and studies that the rates make impossible."""
    if problem.links:
        setup, data = problem.resolved()
        for owner, part in data.items():
            for name, value, domain in described_leaves(part, owner):
                if domain is not None and name in problem.links:
                    checked(f"{name}, which is shared,", value, domain)
        if setup is not None:
            checked("initial", setup.initial, NON_NEGATIVE)
    for name, each in terms.items():
        counted = np.asarray(problem.parts.data[name].repeats()) > 0
        for index in np.argwhere(~np.isfinite(each) & counted)[:1].tolist():
            why = "is impossible" if each[*index] < 0 else "has chances that are out of range"
            raise InputError(
                f"{name}: row {', '.join(map(str, index))} {why} at these rates. Look for a chance "
                "of 0 or 1, or for chances that add up to more than 1."
            )


def check_kalman(problem: Problem, record: Record) -> None:
    for time, sound in enumerate(record.sound):
        if not sound:
            broken(problem, time)
        for name in problem.series:
            term = np.sum(record.terms[name][time])
            if np.isnan(term):
                raise InputError(
                    f"{name}: its distribution at time {time} has no finite mean and variance. "
                    f"Check its parameters. {PARTICLES}"
                )
            if term == -np.inf:
                _impossible(problem, name, time, "")


def check_particles(problem: Problem, islands: Island) -> None:
    so_far = np.cumsum(islands.terms, 1)
    for time in np.flatnonzero(~np.isfinite(so_far.max(0)))[:1]:
        if np.isnan(so_far[:, time]).any():
            broken(problem, time)
        blamed = [name for name in problem.series if not islands.possible[name][:, time].any()]
        more = (
            " If it is only unlikely, the particles have collapsed, as they do on exact or very "
            'precise data: use more of them, allow for observation error, or use method="kalman".'
        )
        _impossible(problem, (blamed or problem.series)[0], int(time), more)


def broken(problem: Problem, time: int) -> NoReturn:
    setup = dataclasses.replace(problem.resolved()[0], observers={})
    raise InputError(
        first_fault(setup, 1024)
        or f"At time {time}, a process or a series gives NaN: a rate may be outside its range."
    )


def _impossible(problem: Problem, name: str, time: int, more: str) -> NoReturn:
    value = np.array2string(np.asarray(problem.parts.data[name].values[time]), threshold=20)
    why = (
        "The start must allow it: give one that does, or a dp.Start that is uncertain."
        if time == 0
        else "The model may have too few animals by then, or too little noise to reach it."
    )
    raise InputError(
        f"{name}: the model makes the value at time {time}, {value}, impossible. {why}{more}"
    )


def kalman_cautions(problem: Problem, layout: Layout, record: Record, remedy: str) -> Iterator[str]:
    """Signs that a normal distribution does not describe the population."""
    count, kinds = sum(layout.sizes), np.array(layout.kinds)
    used = record.seen & (record.spread > 0)
    sd = np.sqrt(np.where(used, record.spread, np.inf))
    totals = record.predicted[:, : layout.cells].sum(1)
    few = ANIMALS in kinds and totals.min() < _FEW_ANIMALS
    if few:
        yield (
            f"The Kalman filter is unfit for so few animals: about {totals.min():.2g} at time "
            f"{totals.argmin()}. It takes their number to be normal. {remedy}"
        )
    slopes = np.nan_to_num(record.jacobian[:, -count:, record.before.mean.shape[1] :])
    cubes = np.abs(slopes / sd[..., None]) ** 3 * record.variances[:, None]
    forward, back = np.nan_to_num(record.bends / sd[:, None, None]).swapaxes(0, 1)
    bias, miss = (forward + back).sum(1) / 6, np.abs(forward - back).max(1) / 12**0.5
    for name, columns in zip(problem.series, layout.columns(), strict=True):
        seen = used[1:, columns]
        if not seen.any():
            continue
        lumps = {k: cubes[1:, columns][..., kinds == k].sum(-1)[seen].mean() for k in _LUMPS}
        drift = np.abs(bias[1:, columns].sum(0)) / np.sqrt(np.maximum(seen.sum(0), 1))
        if lumps[EVENT] > _LUMPS[EVENT]:
            yield (
                f"The Kalman filter is unfit for {name}: it takes a catastrophe, a kind of "
                f"year or a cut-off for normal noise. {remedy}"
            )
        elif lumps[ANIMALS] > _LUMPS[ANIMALS] and not few:
            yield (
                f"The Kalman filter is rough for {name}: it counts so few animals, so precisely, "
                f"that single births and deaths matter. {remedy}"
            )
        elif (
            not few
            and max(drift.max(), np.abs(bias[1:, columns]).max(), miss[1:, columns].max()) > 1
        ):
            yield (
                f"The Kalman filter is unfit for {name}: over the range of its noise, a step is "
                "far "
                f"from a straight line, as with strong noise, a cut-off or rounding. {remedy}"
            )
        errors = np.abs(np.where(used, record.surprise, 0.0) / sd)[:, columns].max(1)
        for time in np.flatnonzero(errors > _OUTLIER)[:1]:
            advice = (
                "and the parameters. If it is a real crash, give the model a catastrophe and use "
                'method="particle".'
                if time
                else "and initial. If that is uncertain, use dp.Start."
            )
            yield (
                f"{name} at time {time} is {errors[time]:.0f} standard deviations from its "
                f"prediction. Check the value {advice}"
            )


def particle_error(islands: Island, size: int) -> tuple[float, float, np.ndarray]:
    """The log-likelihood, its Monte Carlo error, and the effective sample size at each time.

    The error is Chan and Lai's (2013), from how unequally the first particles begot the last.
    """
    so_far = np.cumsum(np.asarray(islands.terms, float), 1)
    logliks, shares = pooled(so_far)
    excess = shares[:, -1] ** 2 @ islands.kinship - 1 / (size * len(shares))
    error = np.sqrt(-np.log1p(-np.clip(excess, 0.0, 1 - 1e-4)))
    return float(logliks[-1]), float(error), 1 / (shares**2 / islands.ess).sum(0)


def particle_cautions(error: float, ess: np.ndarray) -> Iterator[str]:
    if ess.min() < _LEAST_ESS or error > _MOST_ERROR:
        yield (
            f"The particles have collapsed: the effective sample size is {ess.min():.3g} at time "
            f"{ess.argmin()}, and the log-likelihood has an error of {error:.1g} or more, and is "
            'probably too low. Use more particles, or method="kalman" for precise counts of many '
            "animals. Parameters that are far from fitting do this too."
        )


def model_cautions(problem: Problem) -> Iterator[str]:
    """What each process has to say of its fitted parameters, at the start."""
    setup = problem.resolved()[0]
    if setup is None:
        return
    for name in setup.model:
        for caution in setup.model[name]._cautions(setup.initial):
            yield f"{name}, as fitted: {caution}"


def data_cautions(problem: Problem) -> Iterator[str]:
    """A count of all the animals that is negative is most likely a code for a missing one."""
    for name in problem.series:
        series = problem.parts.data[name]
        if series.of is None:
            for index in np.argwhere(np.asarray(series.values) < 0)[:1].tolist():
                yield (
                    f"{name} is negative at time {index[0]} ({series.values[*index]:g}), and was "
                    "used as it is. Write NaN for a survey that is missing."
                )
