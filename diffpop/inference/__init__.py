"""Fitting growth laws to surveys by maximum likelihood."""

from diffpop.inference.comparison import Comparison, compare
from diffpop.inference.fitting import fit, fit_breaks, fit_many
from diffpop.inference.result import Fit

__all__ = ["Comparison", "Fit", "compare", "fit", "fit_breaks", "fit_many"]
