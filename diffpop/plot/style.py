"""The look of diffpop's figures, set on each figure so that no Matplotlib setting changes.

A plot function reads:

    figure, ax = axes(ax)
    ax.plot(time, count, label=literal(name))
    label(ax, x="Year", y="Animals", title=source)
    legend(ax)
    return figure
"""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY = "#E69F00", "#56B4E9"
INK, MUTED, FAINT = "#22282E", "#66707A", "#E4E7EA"
COLORS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, MUTED)
# A colour map for amounts, and the opacity of an uncertainty band.
SEQUENTIAL = "Blues"
BAND_ALPHA = 0.18
SIZE = (7.2, 4.0)

_DASHES = ("-", "--", ":", "-.")


class _Figure(Figure):
    """A figure that a notebook shows even though pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def axes(ax: Axes | None = None, size: tuple[float, float] = SIZE) -> tuple[Figure, Axes]:
    """A new styled figure and its axes, or the caller's axes, untouched, and their figure."""
    if ax is None:
        figure, (ax,) = panels(1, 1, size)
        return figure, ax
    figure = ax.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure, ax


def panels(
    rows: int, columns: int, size: tuple[float, float] = SIZE, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A new styled figure and its panels, row by row. `shared` goes to `subplots`."""
    figure = _Figure(figsize=size, layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for ax in grid:
        ax.set_prop_cycle(color=COLORS)
        ax.set_facecolor("white")
        ax.set_axisbelow(True)
        ax.grid(axis="y", color=FAINT, linewidth=0.8)
        ax.tick_params(color=MUTED, labelcolor=INK, labelsize=9, length=3)
        for side, spine in ax.spines.items():
            spine.set(color=MUTED, visible=side in ("left", "bottom"))
    return figure, grid


def series(index: int) -> dict[str, Any]:
    """The colour and dashes of one line among several: `ax.plot(x, y, **series(index))`."""
    turn, position = divmod(index, len(COLORS))
    return {"color": COLORS[position], "linestyle": _DASHES[turn % len(_DASHES)]}


def literal(text: object) -> str:
    """Text that Matplotlib will show as it is written. Apply it once.

    Dollar signs would start mathematics, and a leading underscore would hide a legend entry.
    """
    shown = "".join(c if c.isprintable() or c == "\n" else " " for c in str(text))
    shown = shown.replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{shown}" if shown.startswith("_") else shown


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Name the axes and the panel. The text is made `literal` here."""
    if x is not None:
        ax.set_xlabel(literal(x), color=INK, fontsize=10)
    if y is not None:
        ax.set_ylabel(literal(y), color=INK, fontsize=10)
    if title is not None:
        ax.set_title(literal(title), color=INK, fontsize=11, loc="left")


def legend(ax: Axes, outside: bool = False, **options: Any) -> None:
    """A plain legend, if anything has a label. `outside` puts it to the right of the panel."""
    if ax.get_legend_handles_labels()[0]:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0)} if outside else {}
        ax.legend(**{"frameon": False, "fontsize": 9, "labelcolor": INK, **place, **options})


def band(ax: Axes, x: Any, low: Any, high: Any, color: str = BLUE, **options: Any) -> None:
    """Shade an interval."""
    ax.fill_between(
        x, low, high, **{"color": color, "alpha": BAND_ALPHA, "linewidth": 0, **options}
    )


def counts(ax: Axes, surveys: Any, name: str = "Surveys", share: float = 1.0) -> None:
    """The surveys made, divided by `share`, with any standard errors."""
    points = surveys.time[surveys.made], surveys.count[surveys.made] / share
    if surveys.se is not None:
        errors = np.nan_to_num(surveys.se[surveys.made]) / share
        ax.errorbar(*points, errors, fmt="none", ecolor=MUTED, elinewidth=0.8)
    ax.plot(*points, "o", color=INK, markersize=4, label=name, zorder=3)


def over_years(ax: Axes, y: str, title: str | None = None, outside: bool = False) -> None:
    """Finish a panel of numbers of animals against the year."""
    if y == "Animals":
        ax.yaxis.set_major_formatter("{x:,.10g}")
    whole_years(ax)
    label(ax, "Year", y, title)
    legend(ax, outside)


def whole_years(ax: Axes) -> None:
    """Tick the x axis at whole numbers, written in full."""
    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.10g}")
