"""`diffpop optimize`: the best policy within a scenario's limits on risk."""

from pathlib import Path
from typing import Annotated, Any

from diffpop.cli._options import Json, Out, Overwrite, option
from diffpop.cli._running import deliver
from diffpop.cli.simulate import ScenarioFile, Seed

Iterations = Annotated[
    int | None, option("N", "Gradient steps, in place of the scenario's.", min=1)
]


def command(
    scenario: ScenarioFile,
    iterations: Iterations = None,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> Any:
    """Tune a scenario's policy for the most yield, or growth, within limits on risk."""
    from diffpop.scenario import OptimizationReport, read_scenario

    chosen = read_scenario(scenario).with_run(seed=seed)
    name = f"{Path(scenario).stem}-optimization"
    return deliver(OptimizationReport, lambda _: chosen.optimize(iterations), name, out, overwrite)
