"""What a scenario returns."""

from diffpop.report.optimization import OptimizationReport
from diffpop.report.simulation import SimulationReport
from diffpop.workflows.scenario import ScenarioError

__all__ = ["OptimizationReport", "ScenarioError", "SimulationReport"]
