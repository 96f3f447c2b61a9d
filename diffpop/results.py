"""What results are made of."""

from diffpop.papers.dennis import Interval
from diffpop.report.matrix import Table

__all__ = ["Interval", "Table"]
