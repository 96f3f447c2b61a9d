"""`diffpop simulate`: the risks of a scenario's alternatives."""

from pathlib import Path
from typing import Annotated, Any

import typer

from diffpop.cli._common import (
    Json,
    Out,
    Overwrite,
    output_folder,
    print_json,
    print_table,
    progress,
    say,
)
from diffpop.report._output import write_files

ScenarioFile = Annotated[
    str, typer.Argument(help="A TOML file, or a name that 'diffpop scenarios' lists.")
]
Seed = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, max=2**32 - 1, help="A seed in place of the scenario's."),
]
Replicates = Annotated[
    int | None, typer.Option(metavar="N", min=2, help="How many runs, in place of the scenario's.")
]


def command(
    scenario: ScenarioFile,
    replicates: Replicates = None,
    seed: Seed = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a scenario's alternatives, and compare their risks and yields."""
    from diffpop.report.simulation import FILE_NAMES
    from diffpop.workflows.scenario import read_scenario

    chosen = read_scenario(scenario).with_run(replicates=replicates, seed=seed)
    folder = output_folder(out, scenario, "simulation", FILE_NAMES, overwrite)
    report = chosen.run()
    deliver(report, folder, overwrite)
    if as_json:
        print_json(report.document())


def deliver(report: Any, folder: Path, overwrite: bool) -> None:
    """Write the files of a scenario's report, and print its main results."""
    with progress("Writing the report"):
        write_files(folder, report.files(), overwrite)

    for sentence in report.answer():
        say(sentence, "bold")
    for warning in report.warnings():
        say(f"Warning: {warning}", "yellow")
    for table in report.tables().values():
        say()
        print_table(table.header, table.rows, table.title, table.text)
    say()
    for note in report.notes():
        say(note)
    say(f"Results are in {folder}")
