"""Figures of an assessment. Each takes the result of `assess`."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from diffpop.assessment import charts
from diffpop.assessment.findings import Findings

__all__ = ["assessed_models", "backtest", "forecast", "removal_options"]


def forecast(found: Findings, ax: Axes | None = None) -> Figure:
    """The counts, the estimated abundance, the losses, and the forecast at the advised removal.

    The losses have a panel of their own, unless `ax` is given.
    """
    return charts.forecast(found)(ax=ax)


def backtest(found: Findings, ax: Axes | None = None) -> Figure:
    """The last counts, and how they would have been forecast from the earlier ones."""
    return charts.backtest(found)(ax=ax)


def assessed_models(found: Findings, ax: Axes | None = None) -> Figure:
    """The counts, and what each classical fit expects them to be."""
    return charts.assessed_models(found)(ax=ax)


def removal_options(found: Findings) -> Figure:
    """The two parts of the test, against the yearly removal."""
    return charts.removal_options(found)()
