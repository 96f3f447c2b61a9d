"""Figures of an assessment. Each takes the result of `assess`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from diffpop.assessment.findings import Findings
from diffpop.plot import style
from diffpop.plot.style import BLUE, GREEN, INK, MUTED, VERMILION, axes

__all__ = ["assessed_models", "forecast", "removal_options"]


def forecast(found: Findings, ax: Axes | None = None) -> Figure:
    """The counts, and the forecast under the recommended removal and under recent practice."""
    figure, ax = axes(ax)
    style.counts(ax, found.surveys)
    years = found.now + np.arange(found.settings.years + 1)
    number = found.recommended_removal
    low, lower, median, upper, high = found.option(number).bands
    style.band(ax, years, low, high)
    style.band(ax, years, lower, upper)
    ax.plot(years, median, color=BLUE, label=f"Removing {number:,}" if number else "No removal")
    recent = round(found.recent_removal or 0)
    if recent not in (0, number):
        text = f"Removing {recent:,}, as lately"
        ax.plot(years, found.option(recent).bands[2], color=VERMILION, linestyle="--", label=text)
    ax.hlines(found.today[2], years[0], years[-1], MUTED, ":", label="Today")
    ax.hlines(found.floor, years[0], years[-1], INK, "-.", linewidth=0.9, label="Floor")
    # A long upper tail would flatten all that matters.
    tallest = max(np.nanmax(found.surveys.count), upper.max())
    ax.set_ylim(0, max(1.05 * min(max(high.max(), tallest), 1.6 * tallest), 1))
    style.over_years(ax, "Animals", outside=True)
    return figure


def assessed_models(found: Findings, ax: Axes | None = None) -> Figure:
    """The counts, and what each model expects them to be."""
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
