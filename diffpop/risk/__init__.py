"""Risks measured on an ensemble, each with its Monte Carlo error."""

from diffpop.risk.curves import Estimate, extinction

__all__ = ["Estimate", "extinction"]
