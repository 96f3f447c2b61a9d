import dataclasses
import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import diffpop as dp
from diffpop.plot import risk as plot
from diffpop.results.estimate import proportion
from diffpop.risk.summary import summary_of

TOTAL = np.array([[4, 2, 0], [4, 0, 0], [4, 3, 5], [4, 6, 7]], np.float32)
TAKEN = np.array([[2, 0], [2, 0], [2, 2], [2, 2]], np.float32)
COUNTS = np.stack([TOTAL - TOTAL // 2, TOTAL // 2], -1)[..., None, None]
RUNS = dp.Runs(TOTAL, {"quota": TAKEN}, {}, {}, np.ones(4, bool), COUNTS)


def lines(figure):
    return {line.get_label(): list(line.get_ydata()) for line in figure.axes[0].lines}


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (plot.extinction, {"A": [0, 0.25, 0.5]}),
        (lambda runs: plot.extinction(runs, threshold=3), {"A": [0, 0.75, 0.75]}),
        (plot.extinction_times, {"A: 50.0% outlast the run": [0, 0.25, 0.25]}),
        (plot.trajectories, {"Median": [4, 2, 0], "Mean": [4, 2.75, 3]}),
        (plot.removals, {"A": [2, 1, 1]}),
        (lambda runs: plot.regions(runs, ["N", "S"]), {"N": [2, 1, 0], "S": [2, 1, 0]}),
    ],
)
def test_curves_against_time(draw, expected):
    assert lines(draw({"A": RUNS})) == expected


@pytest.mark.parametrize(
    ("draw", "at_3"), [(plot.quasi_extinction, 0.75), (plot.terminal_risk, 0.5)]
)
def test_curves_against_threshold(draw, at_3):
    (line,) = draw(RUNS).axes[0].lines
    assert np.interp(3, *line.get_data()) == at_3


@pytest.mark.parametrize(
    ("draw", "value", "reach"),
    [
        (plot.minimum_abundance, 1.75, 1.96 * np.std([0, 0, 3, 4], ddof=1) / 2),
        (plot.yield_variability, 3, np.std([2, 2, 4, 4], ddof=1)),
    ],
)
def test_bars(draw, value, reach):
    (ax,) = draw(RUNS).axes
    assert ax.patches[0].get_width() == value
    assert_allclose(ax.lines[0].get_xdata(), [value - reach, value + reach], atol=1e-4)


def test_pseudo_extinction_by_region():
    risks = proportion(np.array([[0, 0.1], [0, 0.3]]), 10)
    assert lines(plot.pseudo_extinction(risks)) == {"Region 0": [0, 0.1], "Region 1": [0, 0.3]}


def test_differences_are_in_percentage_points():
    summary, change = summary_of(RUNS), proportion(np.array([0, 0.25, 0.5]), 4)
    difference = dp.risk.Difference(change, None, change[0], change[0], {})
    comparison = dp.risk.Comparison("A", {"A": summary, "B": summary}, {"B": difference})
    assert lines(plot.risk_differences(comparison))["B"] == [0, 25, 50]


def test_the_callers_axes_years_and_names_are_used_as_given():
    figure = Figure()
    assert plot.extinction({r"$\x$": RUNS}, time=[1986, 1989, 1992], ax=figure.subplots()) is figure
    figure.savefig(io.BytesIO(), format="png")
    assert figure.axes[0].get_xlim() == (1986, 1992)
    assert list(lines(figure)) == [r"\$\x\$"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.extinction(RUNS, time=[1, 2]), "3 entries"),
        (lambda: plot.extinction(summary_of(RUNS), threshold=5), "made with threshold=0"),
        (lambda: plot.extinction({"a": RUNS, "b": summary_of(RUNS, 2)}), "different thresholds"),
        (lambda: plot.extinction(dataclasses.replace(RUNS, valid=np.zeros(4, bool))), "broken"),
        (lambda: plot.removals(dataclasses.replace(RUNS, removed={})), "removes animals"),
        (lambda: plot.pseudo_extinction(RUNS), "pseudo_extinction="),
        (lambda: plot.regions(RUNS, ["N"]), "2 regions, but 1 names"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(dp.InputError, match=message):
        draw()
