"""Fitting growth laws to surveys by maximum likelihood."""

from diffpop.inference.comparison import Comparison, compare
from diffpop.inference.fitting import fit, fit_breaks, fit_many
from diffpop.inference.forecasting import FittedModel
from diffpop.inference.form import Options
from diffpop.inference.result import Fit
from diffpop.inference.uncertainty import Abundance

__all__ = [
    "Abundance",
    "Comparison",
    "Fit",
    "FittedModel",
    "Options",
    "compare",
    "fit",
    "fit_breaks",
    "fit_many",
]
