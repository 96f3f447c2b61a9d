"""Gradients of a mean over replicates: the score-function and the relaxed estimator."""

from diffpop.gradients.means import expectation

__all__ = ["expectation"]
