"""`diffpop matrix`: the analysis of a stage matrix."""

from typing import Annotated

import typer

from diffpop._errors import InputError
from diffpop.cli._common import (
    Cells,
    Decimal,
    Encoding,
    Json,
    Out,
    Overwrite,
    Reproduction,
    Rows,
    Sheet,
    Table,
    locate,
    output_folder,
    print_json,
    print_table,
    progress,
    say,
)
from diffpop.report._output import write_files

Newborn = Annotated[
    list[str] | None,
    typer.Option(metavar="STAGE", help="A stage entered by birth, for lifespans. Repeatable."),
]
Staying = Annotated[
    str | None,
    typer.Option(
        metavar="MEANING", help="'survival' or 'reproduction': an entry from newborn to newborn."
    ),
]
Counts = Annotated[
    list[str] | None,
    typer.Option(metavar="LIST", help="The animals now: 5,11,8 or calf=5,adult=8."),
]
Remove = Annotated[
    list[str] | None,
    typer.Option(metavar="LIST", help="Animals to take from --counts, written in the same way."),
]
StepsPerYear = Annotated[
    int | None, typer.Option(metavar="N", min=1, max=366, help="Steps in a year: 2 for half-years.")
]


def command(
    matrix: Table,
    counts: Counts = None,
    remove: Remove = None,
    steps_per_year: StepsPerYear = None,
    newborn: Newborn = None,
    staying: Staying = None,
    reproduction: Reproduction = None,
    sheet: Sheet = None,
    cells: Cells = None,
    rows: Rows = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    out: Out = None,
    as_json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Analyse a stage matrix: growth, structure, elasticities and the effect of a removal."""
    from diffpop.data import read_matrix
    from diffpop.matrix import split
    from diffpop.report.matrix import FILE_NAMES
    from diffpop.workflows.matrix import analyse

    path = locate(matrix)
    A = read_matrix(
        path,
        sheet,
        cells=cells,
        reproduction=reproduction and locate(reproduction),
        rows=rows,
        decimal=decimal,
        encoding=encoding,
    )
    if newborn and A.U is not None:
        raise InputError(f"{path.name} already gives reproduction apart, so leave out --newborn.")
    if staying and not newborn:
        raise InputError("--staying describes the stages named by --newborn, so give those too.")
    A = split(A, newborn, staying) if newborn else A
    now, removed = _by_stage("--counts", counts), _by_stage("--remove", remove)
    folder = output_folder(out, path, "matrix", FILE_NAMES, overwrite)
    with progress("Analysing the matrix"):
        report = analyse(
            A, source=path.name, counts=now, removed=removed, steps_per_year=steps_per_year
        )
        write_files(folder, report.files(), overwrite)

    for sentence in report.answer():
        say(sentence, "bold")
    for warning in report.diagnosis.warnings:
        say(f"Warning: {warning}", "yellow")
    for table in report.tables().values():
        say()
        print_table(table.header, table.rows, table.title, table.text)
    say()
    for note in report.notes():
        say(note)
    say(f"Results are in {folder}")
    if as_json:
        print_json(report.document())


def _by_stage(option: str, lists: list[str] | None) -> list[float] | dict[str, float] | None:
    """Counts for every stage in order, or for some stages by name."""
    if not lists:
        return None
    names, numbers = [], []
    for item in ",".join(lists).split(","):
        name, _, text = (part.strip() for part in item.rpartition("="))
        try:
            numbers.append(float(text))
        except ValueError:
            raise InputError(f"{option} takes 5,11,8 or calf=5,adult=8, not {item!r}.") from None
        if name and name in names:
            raise InputError(f"{option} names {name!r} twice.")
        names.append(name)
    if any(names) and not all(names):
        raise InputError(f"{option} must name the stage of every number, or of none.")
    return dict(zip(names, numbers, strict=True)) if all(names) else numbers
