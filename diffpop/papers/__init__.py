"""The methods of the rhinoceros studies that diffpop implements, for any table of surveys."""

from diffpop.papers.contributions import VarianceComponents, variance_components
from diffpop.papers.dennis import Diffusion, Extinction, fit_diffusion
from diffpop.papers.passage import diffusion_extinction
from diffpop.papers.scalar import ScalarModels, scalar_models
from diffpop.papers.trajectories import Agreement, Jackknife, agreement, forecast, jackknife

__all__ = [
    "Agreement",
    "Diffusion",
    "Extinction",
    "Jackknife",
    "ScalarModels",
    "VarianceComponents",
    "agreement",
    "diffusion_extinction",
    "fit_diffusion",
    "forecast",
    "jackknife",
    "scalar_models",
    "variance_components",
]
