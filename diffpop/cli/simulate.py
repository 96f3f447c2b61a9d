"""`diffpop simulate`: the risks of a scenario's alternatives."""

from pathlib import Path
from typing import Annotated, Any

import typer

from diffpop.cli._options import Json, Out, Overwrite, option
from diffpop.cli._running import deliver

ScenarioFile = Annotated[
    str, typer.Argument(help="A TOML file, or a name that 'diffpop scenarios' lists.")
]
Seed = Annotated[
    int | None, option("N", "A seed in place of the scenario's.", min=0, max=2**32 - 1)
]
Replicates = Annotated[int | None, option("N", "How many runs, in place of the scenario's.", min=2)]


def command(
    scenario: ScenarioFile,
    replicates: Replicates = None,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> Any:
    """Simulate a scenario's alternatives, and compare their risks and yields."""
    from diffpop.scenario import SimulationReport, read_scenario

    chosen = read_scenario(scenario).with_run(replicates=replicates, seed=seed)
    name = f"{Path(scenario).stem}-simulation"
    return deliver(SimulationReport, lambda _: chosen.run(), name, out, overwrite)
