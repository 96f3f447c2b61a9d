"""Intervals for a fit, and checks of it. Each result has a figure in `diffpop.plot`."""

from diffpop.diagnostics.hindcasts import Hindcast, hindcast
from diffpop.diagnostics.profiles import Profile, profile
from diffpop.diagnostics.resampling import Bootstrap, bootstrap
from diffpop.diagnostics.residual_checks import Pattern, Residuals, residuals
from diffpop.diagnostics.surfaces import Surface, surface

__all__ = [
    "Bootstrap",
    "Hindcast",
    "Pattern",
    "Profile",
    "Residuals",
    "Surface",
    "bootstrap",
    "hindcast",
    "profile",
    "residuals",
    "surface",
]
