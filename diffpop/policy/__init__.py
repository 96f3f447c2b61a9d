"""What people do to a population: count it, take animals out, bring them in and move them."""

from diffpop.policy.feedback import Feedback
from diffpop.policy.removal import Escapement, Proportional, Quota, ThresholdSlope
from diffpop.policy.stocking import Stocking, Translocation
from diffpop.policy.survey import Survey

__all__ = [
    "Escapement",
    "Feedback",
    "Proportional",
    "Quota",
    "Stocking",
    "Survey",
    "ThresholdSlope",
    "Translocation",
]
