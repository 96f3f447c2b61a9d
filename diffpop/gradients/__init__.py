"""Gradients of a mean over replicates: by scores, along relaxed paths, or by differences."""

from diffpop.gradients.means import Gradient, expectation, expectation_and_gradient

__all__ = ["Gradient", "expectation", "expectation_and_gradient"]
