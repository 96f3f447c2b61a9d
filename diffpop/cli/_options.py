"""The arguments and options that commands share."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from diffpop import datasets
from diffpop._errors import InputError


def option(metavar: str | None, text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, **limits)


def switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


Table = Annotated[
    str, typer.Argument(help="A CSV, text, xlsx, xls or ods file, or a bundled data set's name.")
]
Out = Annotated[Path | None, option("DIR", "The folder for the result files.")]
Json = Annotated[bool, switch("--json", "Print one JSON document and nothing else.")]
Overwrite = Annotated[bool, switch("--overwrite", "Replace earlier results in --out.")]
Seed = Annotated[int, option("N", "Seed of the random numbers.", min=0, max=2**32 - 1)]

# Options of the readers. Each has the name of the reader's argument, and None as its default,
# except that survey_at is 0.5.
Sheet = Annotated[str | None, option("NAME", "The workbook's sheet: name or number.")]
Decimal = Annotated[
    str | None, option("MARK", "The decimal mark, 'point' or 'comma', if in doubt.")
]
Encoding = Annotated[str | None, option("NAME", "The text encoding, such as cp1251, if in doubt.")]
Time = Annotated[str | None, option("COLUMN", "The column of years or dates.")]
Count = Annotated[str | None, option("COLUMN", "The column of counts or estimates.")]
Population = Annotated[str | None, option("NAME", "Which population, in a table of several.")]
SurveyAt = Annotated[
    float, option("FRACTION", "When in the year surveys fall: 0 is January, 1 December.")
]
Columns = Annotated[
    list[str] | None,
    option(
        "ROLE=COLUMN",
        "What a column holds, such as removals=Captured, or se=none to leave one out. Roles: se, "
        "cv, lower, upper, interval, mortalities, poached, removals, introductions, population, "
        "ignore. Repeatable.",
    ),
]
Dates = Annotated[str | None, option("ORDER", "'day-first' or 'month-first', if in doubt.")]
Cells = Annotated[str | None, option("RANGE", "The matrix's numbers, such as B3:F7.")]
Rows = Annotated[
    str | None, option("to|from", "Whether a row is the stage entered (usual) or the stage left.")
]
Reproduction = Annotated[
    Path | None, option("FILE", "The reproduction matrix, if the first holds survival only.")
]


def locate(table: str | Path) -> Path:
    """The file that an argument names: a path or, if no such file exists, a bundled data set."""
    path = Path(os.path.expanduser(table))  # noqa: PTH111 (Path.expanduser raises on "~$a.xlsx")
    if not path.is_file() and str(table) in datasets.names():
        return datasets.path(str(table))
    if not path.exists() and not path.suffix:
        raise InputError(
            f"There is no file or bundled data set called {str(table)!r}. "
            f"The data sets are {', '.join(datasets.names())}."
        )
    return path


def read_table(reader: Callable[..., Any], given: dict[str, Any], **more: Any) -> Any:
    """The surveys that a command names, read with the options that it was `given`."""
    names = "time", "count", "sheet", "survey_at", "decimal", "dates", "encoding"
    options = {name: given[name] for name in names}
    return reader(
        locate(given["surveys"]), columns=column_roles(given["column"]), **options, **more
    )


def fields_of(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The options that have the names of a data class's fields."""
    return {field.name: given[field.name] for field in dataclasses.fields(kind)}


def column_roles(pairs: Sequence[str] | None) -> dict[str, list[str]]:
    """The `--column ROLE=COLUMN` options, as the `columns` argument of `read_surveys`."""
    roles: dict[str, list[str]] = {}
    for pair in pairs or ():
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not (role and equals and name):
            raise InputError(f"--column takes ROLE=COLUMN, such as removals=Sold, not {pair!r}.")
        roles.setdefault(role.lower(), []).extend([] if name.lower() == "none" else [name])
    return roles
