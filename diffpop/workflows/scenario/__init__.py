"""Scenario files: a model, its population, run settings and alternatives, in TOML."""

from diffpop.workflows.scenario._mistakes import ScenarioError
from diffpop.workflows.scenario.bundled import bundled_names, copy_bundled
from diffpop.workflows.scenario.reader import parse_scenario, read_scenario
from diffpop.workflows.scenario.scenario import Scenario

__all__ = [
    "Scenario",
    "ScenarioError",
    "bundled_names",
    "copy_bundled",
    "parse_scenario",
    "read_scenario",
]
