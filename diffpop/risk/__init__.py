"""Risks measured on an ensemble, each with its Monte Carlo error."""

from diffpop.risk.abundance import Yield, bands, difference, mean, minimum_abundance, removals
from diffpop.risk.comparison import Comparison, Difference, compare
from diffpop.risk.curves import (
    ExtinctionTimes,
    extinction,
    extinction_times,
    quasi_extinction,
    terminal,
)
from diffpop.risk.estimate import Estimate
from diffpop.risk.pseudo import PseudoExtinction, pseudo_extinction
from diffpop.risk.slopes import sensitivities
from diffpop.risk.summary import Regions, Summary, summarise
from diffpop.risk.variance_shares import global_sensitivity

__all__ = [
    "Comparison",
    "Difference",
    "Estimate",
    "ExtinctionTimes",
    "PseudoExtinction",
    "Regions",
    "Summary",
    "Yield",
    "bands",
    "compare",
    "difference",
    "extinction",
    "extinction_times",
    "global_sensitivity",
    "mean",
    "minimum_abundance",
    "pseudo_extinction",
    "quasi_extinction",
    "removals",
    "sensitivities",
    "summarise",
    "terminal",
]
