"""Bayesian fits with NumPyro, on the same likelihood as `fit`."""

from diffpop.bayes.density import model
from diffpop.bayes.hierarchy import sample_hierarchical
from diffpop.bayes.populations import HierarchicalPosterior
from diffpop.bayes.posterior import Posterior
from diffpop.bayes.predictive import Check, Predictive, prior_predictive
from diffpop.bayes.priors import Priors, default_priors
from diffpop.bayes.sampling import sample
from diffpop.bayes.stages import MatrixPosterior, sample_matrix

__all__ = [
    "Check",
    "HierarchicalPosterior",
    "MatrixPosterior",
    "Posterior",
    "Predictive",
    "Priors",
    "default_priors",
    "model",
    "prior_predictive",
    "sample",
    "sample_hierarchical",
    "sample_matrix",
]
