"""The methods of the rhinoceros studies that diffpop implements, for any table of surveys."""

from diffpop.papers.contributions import VarianceComponents, variance_components
from diffpop.papers.dennis import Diffusion, fit_diffusion
from diffpop.papers.passage import diffusion_extinction
from diffpop.papers.scalar import ScalarModels, scalar_models
from diffpop.papers.trajectories import agreement, forecast, jackknife

__all__ = [
    "Diffusion",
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
