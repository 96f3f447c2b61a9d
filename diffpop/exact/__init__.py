"""Answers with no sampling, from the Markov chain of an unstructured whole-number model."""

from diffpop.exact.curves import Distribution, Risk, distribution, extinction, quasi_extinction
from diffpop.exact.odds import Odds, Outcomes

__all__ = [
    "Distribution",
    "Odds",
    "Outcomes",
    "Risk",
    "distribution",
    "extinction",
    "quasi_extinction",
]
