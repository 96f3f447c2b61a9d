"""Growth laws: how fast a population grows at each abundance."""

from diffpop.growth.law import Law
from diffpop.growth.laws import (
    Allee,
    BevertonHolt,
    Exponential,
    Gompertz,
    Logistic,
    Ramp,
    ThetaLogistic,
)

__all__ = [
    "Allee",
    "BevertonHolt",
    "Exponential",
    "Gompertz",
    "Law",
    "Logistic",
    "Ramp",
    "ThetaLogistic",
]
