"""What each figure of an assessment shows, as plain numbers for `_drawing`."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from diffpop._errors import InputError
from diffpop.assessment.findings import Findings
from diffpop.data.surveys import LOSS_SIGNS, Surveys
from diffpop.report import painter
from diffpop.report.painter import Chart


def begin(found: Findings) -> None:
    """If there is a painter, start it on the figures that these early findings allow."""
    if not painter.is_painting():
        return
    if found.models:
        painter.begin(assessed_models(found))
    else:
        painter.begin(forecast(found))
        painter.begin(removal_options(found))
        if found.backtest:
            painter.begin(backtest(found))


def forecast(found: Findings) -> Chart:
    number, recent = found.recommended_removal, round(found.recent_removal or 0)
    begins, ends = found.surveys.loss_periods()
    losses = found.surveys.losses.items()
    return _chart(
        "forecast",
        counts=_counts(found.surveys),
        history=(found.history.time, found.history.abundance),
        years=found.now + np.arange(found.settings.years + 1),
        number=number,
        bands=found.option(number).bands,
        lately=None if recent in (0, number) else (recent, found.option(recent).bands[2]),
        floor=found.floor,
        periods=(begins, ends),
        losses={kind: LOSS_SIGNS[kind] * rows / (ends - begins) for kind, rows in losses},
    )


def backtest(found: Findings) -> Chart:
    if (test := found.backtest) is None:
        raise InputError("This record is too short for a backtest, which needs ten surveys.")
    return _chart(
        "backtest",
        given=_counts(found.surveys.until(test.origin)),
        time=test.time,
        held=test.counts,
        bands=test.bands,
        most=np.nanmax(found.surveys.count),
    )


def assessed_models(found: Findings) -> Chart:
    lines = {}
    for index, verdict in enumerate(found.models):
        candidate, fit = verdict.candidate, verdict.candidate.fit
        if fit.converged:
            stepwise = fit.options.noise == "process"
            line = (fit.time, fit.fitted) if stepwise else fit.abundance(parameter_error=False)[:2]
            lines[index] = candidate.name, None if candidate.excluded else candidate.weight, *line
    return _chart("assessed_models", counts=_counts(found.surveys), lines=lines)


def removal_options(found: Findings) -> Chart:
    options = found.options
    return _chart(
        "removal_options",
        numbers=np.array([outcome.setting for outcome in options]),
        medians=np.array([outcome.median.value for outcome in options]),
        holds_numbers=np.array([outcome.holds_numbers for outcome in options]),
        today=found.today[2],
        risks=np.array([outcome.risk.value[-1] for outcome in options]),
        within_risk=np.array([outcome.within_risk for outcome in options]),
        most_risk=found.settings.risk,
        years=found.settings.years,
    )


def _chart(function: str, **arguments: Any) -> Chart:
    return Chart(f"{__package__}._drawing", function, arguments)


def _counts(surveys: Surveys) -> SimpleNamespace:
    return SimpleNamespace(time=surveys.time, count=surveys.count, se=surveys.se, made=surveys.made)
