"""Differentiable wildlife population models on JAX.

Names load on first use, so importing diffpop is quick, builds no array and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from diffpop._errors import DiffpopWarning, InputError

if TYPE_CHECKING:
    from diffpop import datasets, demography, growth, matrix, plot, policy, random, risk
    from diffpop._parameters import parameter
    from diffpop.data import Surveys, read_matrix, read_surveys
    from diffpop.inference import Fit, compare, fit
    from diffpop.matrix.derivatives import elasticity, sensitivity
    from diffpop.simulation import Chance, Model, Process, Runs, State, project, simulate
    from diffpop.workflows import assess

__version__ = "0.1.0"

_HOMES = {
    "_parameters": ("parameter",),
    "data": ("Surveys", "read_matrix", "read_surveys"),
    "inference": ("Fit", "compare", "fit"),
    "matrix.derivatives": ("elasticity", "sensitivity"),
    "simulation": ("Chance", "Model", "Process", "Runs", "State", "project", "simulate"),
    "workflows": ("assess",),
}

__all__ = [
    "Chance",
    "DiffpopWarning",
    "Fit",
    "InputError",
    "Model",
    "Process",
    "Runs",
    "State",
    "Surveys",
    "assess",
    "compare",
    "datasets",
    "demography",
    "elasticity",
    "fit",
    "growth",
    "matrix",
    "parameter",
    "plot",
    "policy",
    "project",
    "random",
    "read_matrix",
    "read_surveys",
    "risk",
    "sensitivity",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'diffpop' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"diffpop.{home}"), name)
    return import_module(f"diffpop.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
