"""`diffpop assess`: removal advice from a table of surveys."""

from typing import Annotated, Any

import typer

from diffpop.cli import _common as common
from diffpop.cli._common import say


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


def command(
    surveys: common.Table,
    max_rate: Annotated[
        float | None, _option("R", "The fastest yearly growth of the species, such as 0.15.")
    ] = None,
    years: Annotated[int, _option("N", "How far to look ahead.")] = 20,
    risk: Annotated[
        float, _option("CHANCE", "The acceptable chance of reaching the floor.")
    ] = 0.05,
    floor: Annotated[float, _option("SHARE", "The floor, as a share of today's abundance.")] = 0.5,
    removal: Annotated[
        list[int] | None, _option("N", "A yearly removal to forecast as well. Repeatable.")
    ] = None,
    death_rate: Annotated[
        float | None, _option("RATE", "Yearly deaths and poaching, in place of the recorded rate.")
    ] = None,
    demographic_variance: Annotated[
        float | None, _option("V", "The variance of one animal's contribution to the next year.")
    ] = None,
    noise: Annotated[
        str | None, _option("KIND", "observation, process or both. By default the counts decide.")
    ] = None,
    bayes: Annotated[
        bool, typer.Option("--bayes", help="Draw parameters from posteriors.")
    ] = False,
    unit: Annotated[
        float | None, _option("N", "Animals for each 1 in the table, if it is in thousands, say.")
    ] = None,
    replicates: Annotated[int, _option("N", "How many futures to simulate.")] = 8000,
    seed: common.Seed = 0,
    time: common.Time = None,
    count: common.Count = None,
    population: common.Population = None,
    column: common.Columns = None,
    survey_at: common.SurveyAt = 0.5,
    sheet: common.Sheet = None,
    decimal: common.Decimal = None,
    dates: common.Dates = None,
    encoding: common.Encoding = None,
    out: common.Out = None,
    as_json: common.Json = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Say how many animals can be removed each year, from a table of surveys."""
    import jax

    from diffpop.data import read_surveys
    from diffpop.report.assessment import FILE_NAMES
    from diffpop.workflows.assessment import assess

    path = common.locate(surveys)
    table = read_surveys(
        path,
        time,
        count,
        sheet,
        survey_at,
        population=population,
        columns=common.column_roles(column),
        decimal=decimal,
        dates=dates,
        encoding=encoding,
    )
    folder = common.output_folder(out, path, "assessment", FILE_NAMES, overwrite)
    with common.progress("Assessing") as advance:
        result = assess(
            table,
            key=jax.random.key(seed),
            years=years,
            risk=risk,
            floor=floor,
            max_rate=max_rate,
            removals=removal or (),
            noise=noise,
            death_rate=death_rate,
            demographic_variance=demographic_variance,
            unit=unit,
            bayes=bayes,
            replicates=replicates,
            progress=lambda stage: advance(description=stage),
        )
        advance(description="Writing the report")
        result.save(folder, overwrite)

    headline, *rest = result.answer()
    say(headline, "bold")
    for paragraph in rest:
        say(paragraph)
    for warning in result.warnings():
        if warning not in table.warnings:
            say(f"Warning: {warning}", "yellow")
    for name, shown in result.tables().items():
        chosen = [o.setting == result.recommended_removal for o in result.options].index(True)
        say()
        common.print_table(
            shown.header, shown.rows, shown.title, shown.text, [chosen] * (name == "options")
        )
    say()
    for note in result.surveys.notes:
        say(note)
    say(f"The report is {folder / FILE_NAMES[0]} (seed {seed}).")
    if as_json:
        common.print_json(result.document())
