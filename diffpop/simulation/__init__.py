"""The engine: models made of processes, run with or without chance."""

from diffpop.simulation.chance import Chance
from diffpop.simulation.draws import Draws
from diffpop.simulation.ensemble import project, simulate, simulate_blocks
from diffpop.simulation.equilibria import Equilibrium, equilibrium
from diffpop.simulation.model import Model, Process
from diffpop.simulation.runs import Run, Runs
from diffpop.simulation.state import State

__all__ = [
    "Chance",
    "Draws",
    "Equilibrium",
    "Model",
    "Process",
    "Run",
    "Runs",
    "State",
    "equilibrium",
    "project",
    "simulate",
    "simulate_blocks",
]
