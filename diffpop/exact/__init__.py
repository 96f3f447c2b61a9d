"""Answers with no sampling, from the Markov chain of an unstructured whole-number model."""

from diffpop.exact.curves import Distribution, Risk, distribution, extinction, quasi_extinction
from diffpop.exact.odds import Odds, Outcomes
from diffpop.exact.optimal import BestPolicy, best_policy
from diffpop.exact.removal_table import RemovalTable

__all__ = [
    "BestPolicy",
    "Distribution",
    "Odds",
    "Outcomes",
    "RemovalTable",
    "Risk",
    "best_policy",
    "distribution",
    "extinction",
    "quasi_extinction",
]
