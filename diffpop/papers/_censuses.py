"""Surveys as Law, Fike and Lent read them: exact counts, in which deaths are part of growth."""

from typing import NamedTuple

import numpy as np

from diffpop._errors import InputError
from diffpop.data import Surveys
from diffpop.data.surveys import DEATHS
from diffpop.inference.problem import check_surveys


class Censuses(NamedTuple):
    """`modified` is each count after the first, had no animal been moved since the one before."""

    surveys: Surveys
    time: np.ndarray
    counts: np.ndarray
    modified: np.ndarray
    warnings: tuple[str, ...]


def censuses_of(surveys: Surveys, least: int) -> Censuses:
    """At least `least` counts that have logarithms, and what was left out of the table."""
    check_surveys(surveys)
    rows = np.flatnonzero(surveys.made)
    if len(rows) < least:
        where = f"{surveys.source}: " if surveys.source else ""
        raise InputError(f"{where}{len(rows)} surveys are too few: at least {least} are needed.")
    cautions = []
    if any(np.any(surveys.losses.get(kind, 0)) for kind in DEATHS):
        cautions.append(
            "Recorded deaths and poaching are part of the growth rate here. Only removals and "
            "introductions are allowed for."
        )
    if surveys.se is not None and np.any(surveys.se > 0):
        cautions.append("The counts are taken as exact: their standard errors are not used.")
    surveys = surveys.without(*DEATHS, "se")
    time, count = surveys.time[rows], surveys.count[rows]
    modified = count[1:] + surveys.losses_between(time[:-1], time[1:])
    for row in rows[count == 0]:
        raise InputError(f"{surveys.where(row)}: a count of zero has no logarithm.")
    for row in rows[1:][modified <= 0]:
        raise InputError(
            f"{surveys.where(row)}: the count is no more than the animals just introduced, "
            "which leaves nothing to take the logarithm of."
        )
    return Censuses(surveys, time, count, modified, (*cautions, *surveys.warnings))
