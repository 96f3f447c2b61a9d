"""`diffpop optimize`: the best policy within a scenario's limits on risk."""

from typing import Annotated

import typer

from diffpop.cli._common import Json, Out, Overwrite, output_folder, print_json
from diffpop.cli.simulate import ScenarioFile, Seed, deliver

Iterations = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Gradient steps, in place of the scenario's.")
]


def command(
    scenario: ScenarioFile,
    iterations: Iterations = None,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Tune a scenario's policy for the most yield, or growth, within limits on risk."""
    from diffpop.report.optimization import FILE_NAMES
    from diffpop.workflows.scenario import read_scenario

    chosen = read_scenario(scenario).with_run(seed=seed)
    folder = output_folder(out, scenario, "optimization", FILE_NAMES, overwrite)
    report = chosen.optimize(iterations)
    deliver(report, folder, overwrite)
    if as_json:
        print_json(report.document())
