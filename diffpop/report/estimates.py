"""Monte Carlo estimates for people, each with its error."""

import numpy as np

from diffpop.report.page import number
from diffpop.results import Estimate


def chance(risk: Estimate) -> str:
    """A chance with its error. One that was never seen is a bound, and not a zero."""
    if risk.value in (0, 1):
        bound = np.ceil(1e4 * (risk.high - risk.low)) / 1e4
        return f"over {1 - bound:.2%}" if risk.value else f"under {bound:.2%}"
    decimals = int(np.clip(-np.floor(np.log10(100 * risk.se)), 1, 6))
    return f"{risk.value:.{decimals}%} ± {100 * risk.se:.{decimals}f}"


def amount(estimate: Estimate, scale: float = 1, sign: str = "") -> str:
    """A value to the place of the first figure of its error."""
    value, se = scale * float(estimate.value), scale * float(estimate.se)
    if abs(value) >= 1e12:
        return f"{value:{sign}.3g} ± {se:.1g}"
    if not se > 1e-9 * abs(value):
        return sign * (value > 0) + number(value)
    decimals = int(np.clip(-np.floor(np.log10(se)), 0, 6))
    return f"{value:{sign},.{decimals}f} ± {se:,.{decimals}f}"
