"""Figures of an optimised policy."""

import textwrap
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from diffpop._errors import InputError, check_choice
from diffpop.control import Frontier, Optimum
from diffpop.plot import style
from diffpop.results.estimate import Z95

__all__ = ["frontier", "optimization_history"]


def frontier(
    frontiers: Frontier | Mapping[str, Frontier],
    best_possible: Mapping[float, float] | None = None,
    objective: str = "Objective",
    ax: Axes | None = None,
) -> Figure:
    """The objective against the risk that buys it, both measured afresh, with 95% intervals.

    Args:
        frontiers: A result of `diffpop.control.frontier`, or several by name. A cross marks the
            safest policy found for a limit that could not be met.
        best_possible: The value of `diffpop.exact.best_policy`, by its limit on risk.
        objective: What to call the objective.
    """
    named = frontiers if isinstance(frontiers, Mapping) else {"Tuned rule": frontiers}
    if not named or not all(isinstance(one, Frontier) for one in named.values()):
        raise InputError("Give the result of diffpop.control.frontier, or several by name.")
    figure, ax = style.axes(ax)
    for index, (name, one) in enumerate(named.items()):
        table, look = one.table(), style.series(index)
        met, missed = table[table.feasible], table[~table.feasible]
        errors = {"xerr": Z95 * met.risk_se, "yerr": Z95 * met.objective_se}
        look |= {"marker": "o", "markersize": 4, "label": style.literal(name)}
        ax.errorbar(met.risk, met.objective, **errors, **look)
        if len(missed):
            text = style.literal(f"{name}: limit not met")
            ax.plot(missed.risk, missed.objective, "x", color=look["color"], label=text)
    if best_possible:
        levels, values = np.array(sorted(best_possible.items())).T
        ax.plot(levels, values, "s--", markersize=4, color=style.MUTED, label="Best possible")
    optima = [best for one in named.values() for best in one.optima]
    if all(0 <= best.risks[0].value <= 1 for best in optima):
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.set_xlim(left=0)
    if all(best.objective.value >= 0 for best in optima):
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    style.label(ax, x="Risk", y=textwrap.fill(objective, 45))
    style.legend(ax)
    return figure


def optimization_history(best: Optimum, of: str | None = None, ax: Axes | None = None) -> Figure:
    """What the training runs saw at each iteration, beside the fresh measurement of the result.

    Args:
        of: A column of `best.history`. By default, a panel for the objective and for each limit,
            or the objective alone if `ax` is given.
    """
    if not isinstance(best, Optimum):
        raise InputError(f"Give the result of diffpop.optimize, not {type(best).__name__}.")
    limits = {limit.name: limit.at_most for limit in best.limits}
    measured = dict(zip(["objective", *limits], [best.objective, *best.risks], strict=True))
    if of is None and ax is None:
        names = list(measured)
        figure, panels = style.panels(len(names), 1, (7.2, 0.8 + 2 * len(names)), sharex=True)
    else:
        names = ["objective" if of is None else of]
        check_choice("of", names[0], best.history.columns)
        figure, ax = style.axes(ax)
        panels = [ax]
    for name, panel in zip(names, panels, strict=True):
        panel.plot(best.history[name], color=style.BLUE, linewidth=1.2, label="In training")
        if name in measured:
            value = measured[name].value
            panel.axhline(value, color=style.GREEN, linewidth=1.2, label="Measured afresh")
        if name in limits:
            panel.axhline(limits[name], color=style.VERMILION, linestyle="--", label="Limit")
        title = str(name)
        style.label(panel, title=title[0].upper() + title[1:] if name in measured else title)
        style.legend(panel, outside=True)
    style.label(panels[-1], x="Iteration")
    style.whole_years(panels[-1])
    return figure
