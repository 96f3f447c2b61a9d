"""Figures of an assessment. Each takes the result of `assess`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from diffpop._errors import InputError
from diffpop.assessment.findings import Findings
from diffpop.data.surveys import LOSS_SIGNS
from diffpop.plot import style
from diffpop.plot.style import BLUE, GREEN, INK, MUTED, ORANGE, PURPLE, VERMILION, axes

__all__ = ["assessed_models", "backtest", "forecast", "removal_options"]

_LOSSES = {
    "mortalities": ("Natural deaths", MUTED),
    "poached": ("Poached", PURPLE),
    "removals": ("Removed", ORANGE),
    "introductions": ("Brought in", GREEN),
}


def forecast(found: Findings, ax: Axes | None = None) -> Figure:
    """The counts, the estimated abundance, the losses, and the forecast at the advised removal.

    The losses have a panel of their own, unless `ax` is given.
    """
    number, years = found.recommended_removal, found.now + np.arange(found.settings.years + 1)
    if ax is None and (found.surveys.losses or number):
        figure, (ax, below) = style.panels(2, 1, (7.6, 4.8), sharex=True, height_ratios=(3, 1))
    else:
        figure, ax = axes(ax)
        below = ax
    style.counts(ax, found.surveys)
    _fan(ax, found.history.time, found.history.abundance, "Estimate", MUTED)
    bands = found.option(number).bands
    _fan(ax, years, bands, f"Removing {number:,} a year" if number else "No removal")
    recent = round(found.recent_removal or 0)
    if recent not in (0, number):
        text = f"Removing {recent:,}, as lately"
        ax.plot(years, found.option(recent).bands[2], color=VERMILION, linestyle="--", label=text)
    text = f"Floor of {found.floor:,.0f}"
    ax.hlines(found.floor, years[0], years[-1], INK, "-.", linewidth=0.9, label=text)
    _losses(below, found)
    _fit_height(ax, found, bands)
    style.over_years(ax, "Animals", outside=True)
    if below is not ax:
        below.hlines(number, years[0], years[-1], BLUE, linewidth=2, label="Advised", clip_on=False)
        below.set_ylim(min(below.get_ylim()[0], 0), max(below.get_ylim()[1], 1.2 * number))
        below.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        style.over_years(below, "Animals", outside=True)
        style.label(below, y="Lost a year")
        ax.set_xlabel("")
    return figure


def backtest(found: Findings, ax: Axes | None = None) -> Figure:
    """The last counts, and how they would have been forecast from the earlier ones."""
    if (test := found.backtest) is None:
        raise InputError("This record is too short for a backtest, which needs ten surveys.")
    figure, ax = axes(ax, (7.6, 3.4))
    style.counts(ax, found.surveys.until(test.origin), "Surveys given")
    _fan(ax, test.time, test.bands, "Forecast of the count")
    ax.plot(test.time, test.counts, "o", color=VERMILION, markersize=4, label="Surveys held back")
    _fit_height(ax, found, test.bands)
    style.over_years(ax, "Animals", outside=True)
    return figure


def assessed_models(found: Findings, ax: Axes | None = None) -> Figure:
    """The counts, and what each classical fit expects them to be."""
    figure, ax = axes(ax)
    style.counts(ax, found.surveys)
    for index, verdict in enumerate(found.models):
        candidate, fit = verdict.candidate, verdict.candidate.fit
        if fit.converged:
            stepwise = fit.options.noise == "process"
            line = (fit.time, fit.fitted) if stepwise else fit.abundance(parameter_error=False)[:2]
            look = style.series(index)
            look |= {"linestyle": ":"} if candidate.excluded else {}
            weight = "no weight" if candidate.excluded else f"{candidate.weight:.0%}"
            ax.plot(
                *line, **look, linewidth=1.3, label=style.literal(f"{candidate.name} ({weight})")
            )
    style.over_years(ax, "Animals", outside=True)
    return figure


def removal_options(found: Findings) -> Figure:
    """The two parts of the test, against the yearly removal."""
    figure, (left, right) = style.panels(1, 2, (7.2, 3.3))
    options, years = found.options, found.settings.years
    numbers = np.array([outcome.setting for outcome in options])
    medians = np.array([outcome.median.value for outcome in options])
    risks = np.array([outcome.risk.value[-1] for outcome in options])
    tests = (
        (left, medians, [o.holds_numbers for o in options], found.today[2], "Today"),
        (right, risks, [o.within_risk for o in options], found.settings.risk, "Limit"),
    )
    for ax, values, met, limit, name in tests:
        ax.plot(numbers, values, color=MUTED, linewidth=1)
        for chosen, mark, colour, text in (
            (np.array(met), "o", GREEN, "Passes"),
            (~np.array(met), "X", VERMILION, "Fails"),
        ):
            if chosen.any():
                ax.plot(numbers[chosen], values[chosen], mark, color=colour, label=text)
        ax.axhline(limit, color=INK, linestyle=":", linewidth=1, label=name)
        ax.set_ylim(0, 1.08 * max(values.max(), 1.3 * limit, 1e-9))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        style.legend(ax)
    style.label(left, "Removed each year", title=f"Median abundance in {years} years")
    style.label(right, "Removed each year", title="Chance of falling to the floor")
    left.yaxis.set_major_formatter("{x:,.10g}")
    right.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _fan(ax: Axes, times: np.ndarray, bands: np.ndarray, name: str, color: str = BLUE) -> None:
    style.band(ax, times, bands[0], bands[4], color)
    style.band(ax, times, bands[1], bands[3], color)
    ax.plot(times, bands[2], color=color, label=name)


def _fit_height(ax: Axes, found: Findings, bands: np.ndarray) -> None:
    """A long upper tail would flatten all that matters."""
    tallest = max(np.nanmax(found.surveys.count), bands[3].max())
    top = min(max(bands[4].max(), tallest), 1.6 * tallest)
    ax.set_ylim(0, max(1.05 * top, 1))


def _losses(ax: Axes, found: Findings) -> None:
    """Each row's losses as a yearly rate over its period, stacked. Gains hang below."""
    (begin, end), lost = found.surveys.loss_periods(), 0.0
    for kind, rows in found.surveys.losses.items():
        if rows.any():
            (name, color), rate = _LOSSES[kind], LOSS_SIGNS[kind] * rows / (end - begin)
            bottom = lost if LOSS_SIGNS[kind] > 0 else 0.0
            edges = np.column_stack([begin, end]).ravel()
            low, high = (np.repeat(bottom + part, 2) for part in (0 * rate, rate))
            # Between two rows' periods nothing is on record.
            gaps = np.flatnonzero(begin[1:] > end[:-1] + 1e-9) * 2 + 2
            edges, low, high = (np.insert(part, gaps, np.nan) for part in (edges, low, high))
            ax.fill_between(edges, low, high, color=color, linewidth=0, label=name)
            lost = lost + np.maximum(rate, 0)
