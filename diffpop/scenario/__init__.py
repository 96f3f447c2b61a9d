"""Scenario files: a model, its population, run settings and alternatives, with their reports."""

from diffpop.scenario._mistakes import ScenarioError
from diffpop.scenario.optimization_report import OptimizationReport
from diffpop.scenario.reader import read_scenario
from diffpop.scenario.scenario import Scenario
from diffpop.scenario.simulation_report import SimulationReport

__all__ = ["OptimizationReport", "Scenario", "ScenarioError", "SimulationReport", "read_scenario"]
