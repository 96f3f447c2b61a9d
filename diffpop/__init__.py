"""Differentiable wildlife population models on JAX.

Names load on first use, so importing diffpop is quick, builds no array and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from diffpop._errors import DiffpopWarning, InputError

if TYPE_CHECKING:
    from diffpop import (
        assessment,
        bayes,
        control,
        datasets,
        demography,
        diagnostics,
        exact,
        growth,
        inference,
        matrix,
        papers,
        plot,
        policy,
        random,
        results,
        risk,
        scenario,
    )
    from diffpop._parameters import Domain, Schedule, parameter
    from diffpop.bayes import Posterior, sample
    from diffpop.control import Limit, optimize
    from diffpop.data import (
        LifeTable,
        StageMatrix,
        Surveys,
        read_life_table,
        read_matrix,
        read_populations,
        read_surveys,
    )
    from diffpop.inference import Fit, compare, fit, fit_breaks, fit_many
    from diffpop.matrix.derivatives import elasticity, sensitivity
    from diffpop.simulation import (
        Chance,
        Draws,
        Equilibrium,
        Model,
        Process,
        Run,
        Runs,
        State,
        equilibrium,
        expectation,
        project,
        simulate,
        simulate_blocks,
    )
    from diffpop.workflows.assessment import assess
    from diffpop.workflows.scenario import Scenario, read_scenario

__version__ = "0.1.0"

_HOMES = {
    "_parameters": ("Domain", "Schedule", "parameter"),
    "bayes": ("Posterior", "sample"),
    "control": ("Limit", "optimize"),
    "data": (
        "LifeTable",
        "StageMatrix",
        "Surveys",
        "read_life_table",
        "read_matrix",
        "read_populations",
        "read_surveys",
    ),
    "inference": ("Fit", "compare", "fit", "fit_breaks", "fit_many"),
    "matrix.derivatives": ("elasticity", "sensitivity"),
    "simulation": (
        "Chance",
        "Draws",
        "Equilibrium",
        "Model",
        "Process",
        "Run",
        "Runs",
        "State",
        "equilibrium",
        "expectation",
        "project",
        "simulate",
        "simulate_blocks",
    ),
    "workflows.assessment": ("assess",),
    "workflows.scenario": ("Scenario", "read_scenario"),
}

__all__ = [
    "Chance",
    "DiffpopWarning",
    "Domain",
    "Draws",
    "Equilibrium",
    "Fit",
    "InputError",
    "LifeTable",
    "Limit",
    "Model",
    "Posterior",
    "Process",
    "Run",
    "Runs",
    "Scenario",
    "Schedule",
    "StageMatrix",
    "State",
    "Surveys",
    "assess",
    "assessment",
    "bayes",
    "compare",
    "control",
    "datasets",
    "demography",
    "diagnostics",
    "elasticity",
    "equilibrium",
    "exact",
    "expectation",
    "fit",
    "fit_breaks",
    "fit_many",
    "growth",
    "inference",
    "matrix",
    "optimize",
    "papers",
    "parameter",
    "plot",
    "policy",
    "project",
    "random",
    "read_life_table",
    "read_matrix",
    "read_populations",
    "read_scenario",
    "read_surveys",
    "results",
    "risk",
    "sample",
    "scenario",
    "sensitivity",
    "simulate",
    "simulate_blocks",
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
