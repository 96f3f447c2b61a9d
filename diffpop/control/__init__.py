"""Policies optimised against simulated yield and risk."""

from diffpop.control.driver import optimize
from diffpop.control.goals import (
    Limit,
    discounted_yield,
    final_abundance,
    metapopulation_growth,
    steady_yield,
    total_yield,
)
from diffpop.control.optimum import Optimum
from diffpop.control.tradeoff import Frontier, frontier

__all__ = [
    "Frontier",
    "Limit",
    "Optimum",
    "discounted_yield",
    "final_abundance",
    "frontier",
    "metapopulation_growth",
    "optimize",
    "steady_yield",
    "total_yield",
]
