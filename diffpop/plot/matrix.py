"""Figures of a stage matrix: its life cycle, elasticities, structure and transients."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from diffpop import matrix
from diffpop._errors import InputError
from diffpop._parameters import Value
from diffpop.data.stage_matrix import StageMatrix
from diffpop.matrix.inputs import as_counts, is_split
from diffpop.plot import sizes, style

__all__ = ["elasticities", "life_cycle", "stage_structure", "transient_envelope"]

# Beyond these, names are thinned and numbers are left out, to keep the rest legible.
_MOST_NAMES = 36
_MOST_NUMBERS = 40


def life_cycle(A: Value, ax: Axes | None = None) -> Figure:
    """The stages in a ring, with an arrow for each entry. Reproduction is dashed if it is known."""
    whole = StageMatrix(A)
    if whole.mesh is not None and len(whole) > _MOST_NAMES:
        raise InputError("Classes of size are too many for a ring. Draw them with plot.kernel.")
    figure, ax = style.axes(ax, size=(7.2, 6.0))
    angles = np.pi * (1 - 2 * np.arange(len(whole)) / len(whole))
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    radius = min(0.075, 0.9 / len(whole))
    parts = [(np.asarray(whole), style.BLUE, "-", None)]
    if is_split(A):
        parts = [
            (A.U, style.BLUE, "-", "Survival"),
            (A.reproduction, style.VERMILION, "--", "Reproduction"),
        ]
    numbered = sum(np.count_nonzero(part[0]) for part in parts) <= _MOST_NUMBERS
    for layer, (entries, color, dashes, name) in enumerate(parts):
        line = {"color": color, "linestyle": dashes, "linewidth": 1.1}
        ax.plot([], [], label=name, **line)
        for to, source in np.argwhere(np.asarray(entries)):
            if to == source:
                x, y = _loop(ax, places[to], radius, 1 - 2 * layer, line)
            else:
                x, y = _arrow(ax, places[source], places[to], radius, 0.12 + 0.1 * layer, line)
            if numbered:
                box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
                text = f"{entries[to, source]:.4g}"
                ax.text(x, y, text, color=color, size=7.5, ha="center", va="center", bbox=box)
    for place in places:
        ax.add_patch(Circle(place, radius, facecolor=style.INK, zorder=3))
    for position, name in _names(whole.stages).items():
        place, looped = places[position], parts[0][0][position, position] > 0
        x, y = place * (1.06 + radius + looped * (1.3 * radius + 0.1 + 0.12 * abs(place[0])))
        across = "left" if x > 0.15 else "right" if x < -0.15 else "center"
        text = ax.text(x, y, name, color=style.INK, size=9.5, ha=across, va="center")
        if len(whole) > 20:
            # Like spokes, or neighbours at the top and bottom would overlap.
            turn = math.degrees(math.atan2(y, x)) + (180 if x < 0 else 0)
            text.set(rotation=turn, rotation_mode="anchor", ha="right" if x < 0 else "left", size=8)
    ax.set(xlim=(-1.85, 1.85), ylim=(-1.45, 1.45), aspect="equal")
    ax.set_axis_off()
    style.legend(ax, loc="lower right")
    return figure


def _loop(ax: Axes, place: np.ndarray, radius: float, side: int, line: dict) -> np.ndarray:
    """Draw a stage's entry to itself, outside or inside the ring. Returns where its label goes."""
    ax.add_patch(Circle(tuple(place * (1 + side * 1.3 * radius)), radius, fill=False, **line))
    return place * (1 + side * (2.3 * radius + 0.05 + 0.07 * abs(place[0])))


def _arrow(
    ax: Axes, start: np.ndarray, end: np.ndarray, radius: float, bend: float, line: dict
) -> np.ndarray:
    """Draw a curved arrow between the rims of two stages. Returns where its label goes."""
    control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
    tail, head = (at + radius * (control - at) / math.dist(control, at) for at in (start, end))
    shape = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "mutation_scale": 11}
    ax.add_patch(FancyArrowPatch(tuple(tail), tuple(head), shrinkA=0, shrinkB=0, **shape, **line))
    # Off the middle, where arrows across the ring would all meet.
    along = 0.5 if math.dist(start, end) < 1 else 0.33
    label = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
    return label * (0.87 if math.dist(start, end) < 0.5 else 1)


def elasticities(A: Value, ax: Axes | None = None) -> Figure:
    """The elasticity of the growth rate to each entry that is not zero, as a shaded matrix.

    For classes of size it is `elasticity_surface`.
    """
    whole = StageMatrix(A)
    if whole.mesh is not None:
        return sizes.elasticity_surface(whole, ax=ax)
    figure, ax = style.axes(ax, size=(7.2, 4.4 if len(whole) < 8 else 6.0))
    shares = np.ma.masked_where(np.asarray(whole) == 0, np.asarray(matrix.elasticity(whole)))
    shown = np.ma.masked_invalid(shares)
    top = float(shown.max()) if shown.count() else 1.0
    image = ax.imshow(shown, cmap=style.SEQUENTIAL, vmin=0, vmax=top, aspect="auto")
    if len(whole) <= 20:
        size, digits = (9, 3) if len(whole) <= 10 else (6.5, 2)
        for to, source in np.argwhere(~np.ma.getmaskarray(shown)):
            color = "white" if shown[to, source] > 0.6 * top else style.INK
            text = f"{shown[to, source]:.{digits}f}"
            ax.text(source, to, text, color=color, size=size, ha="center", va="center")
    _stage_ticks(ax, whole.stages)
    names = _names(whole.stages)
    ax.set_yticks(list(names), list(names.values()))
    ax.grid(False)
    figure.colorbar(image, ax=ax, label="Elasticity", shrink=0.8)
    style.label(ax, x="From", y="To")
    return figure


def stage_structure(A: Value, observed: Value | None = None, ax: Axes | None = None) -> Figure:
    """The stable share of each stage, beside the share of the `observed` counts.

    For classes of size it is `size_distribution`.
    """
    whole = StageMatrix(A)
    if whole.mesh is not None:
        return sizes.size_distribution(whole, observed, ax=ax)
    figure, ax = style.axes(ax)
    stable, positions = np.asarray(matrix.stable_structure(whole)), np.arange(len(whole))
    if observed is None:
        ax.bar(positions, stable, 0.7, color=style.BLUE)
    else:
        counts = np.asarray(as_counts(observed, whole, "observed"))
        ax.bar(positions - 0.2, stable, 0.4, color=style.BLUE, label="Stable")
        ax.bar(positions + 0.2, counts / counts.sum(), 0.4, color=style.ORANGE, label="Observed")
    _stage_ticks(ax, whole.stages)
    style.label(ax, y="Share of the population")
    style.legend(ax)
    return figure


def transient_envelope(
    A: Value, n: Value | None = None, steps: int = 30, ax: Axes | None = None
) -> Figure:
    """The range of totals that any start can give, against a stable one, and the path of `n`."""
    figure, ax = style.axes(ax)
    lower, upper = (np.asarray(edge) for edge in matrix.transient_envelope(A, steps))
    time = np.arange(steps + 1)
    style.band(ax, time, lower, upper, label="Any starting structure")
    ax.plot(time, np.ones(steps + 1), color=style.MUTED, linestyle="--", label="Stable structure")
    if n is not None and (growth := float(matrix.growth_rate(A))) > 0:
        totals = np.asarray(
            matrix.project(np.asarray(StageMatrix(A)) / growth, as_counts(n, A), steps)
        )
        ax.plot(time, totals.sum(1) / totals[0].sum(), color=style.VERMILION, label="These counts")
    if upper.max() > 20:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.set_ylim(bottom=0)
    ax.margins(x=0)
    style.whole_years(ax)
    style.label(ax, x="Steps", y="Total, relative to a stable population")
    style.legend(ax, outside=True)
    return figure


def _names(stages: Sequence[str]) -> dict[int, str]:
    """The labels to show, by position."""
    every = math.ceil(len(stages) / _MOST_NAMES)
    return {
        position: style.literal(textwrap.fill(stages[position], 18, max_lines=2, placeholder="…"))
        for position in range(0, len(stages), every)
    }


def _stage_ticks(ax: Axes, stages: Sequence[str]) -> None:
    names = _names(stages)
    crowded = len(names) * max(map(len, names.values())) > 60
    turned = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(list(names), list(names.values()), **turned)
