"""What results are made of: estimates, intervals and tables."""

from diffpop.results.estimate import Estimate
from diffpop.results.interval import Interval
from diffpop.results.tables import Table

__all__ = ["Estimate", "Interval", "Table"]
