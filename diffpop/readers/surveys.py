"""Read survey tables as people save them."""

from collections.abc import Sequence
from typing import Any

from diffpop._errors import warn
from diffpop.data.surveys import LOSS_SIGNS, Surveys
from diffpop.readers._survey_values import Reading
from diffpop.readers.cells import Sheet, option
from diffpop.readers.numbers import is_missing
from diffpop.readers.populations import group_rows, pick, warn_of_misspellings
from diffpop.readers.sheets import only_table, open_sheets
from diffpop.readers.survey_columns import UNCERTAINTY, Columns, Given, choose_columns
from diffpop.readers.survey_layout import find_surveys
from diffpop.readers.table import Table


def read_surveys(
    path: Any,
    time: str | None = None,
    count: str | None = None,
    sheet: str | int | None = None,
    survey_at: float = 0.5,
    *,
    population: str | None = None,
    columns: Given | None = None,
    covariates: Sequence[str] = (),
    losses_over: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> Surveys:
    """One population's counts and losses, from a text file, a workbook or a data frame.

    Columns are recognised by their headings, and the result's `notes` say which were used. A
    blank count is no survey. Where a table can be read in two ways, an `InputError` lists them
    and names the argument that decides.

    Args:
        path: A CSV or other text file, an xlsx, xls or ods workbook, an open file, or a pandas
            data frame. Time may run down the table or across it.
        time: The heading of the years, seasons or dates.
        count: The heading of the counts or estimates.
        sheet: A workbook's sheet, by name or by number from 1.
        survey_at: The fraction of the year at which surveys fall. Dates need none.
        population: Which population, in a table of several.
        columns: Headings by role, where they are not recognised: `se`, `cv`, `lower`, `upper`,
            `interval`, `mortalities`, `poached`, `removals`, `introductions`, `population` and
            `ignore`. A list of headings for a loss is added up, and None leaves a role empty.
        covariates: Headings of other columns to keep, such as rainfall.
        losses_over: What a row's losses cover, as in `Surveys`.
        decimal: The decimal mark, `"point"` or `"comma"`.
        dates: `"day-first"` or `"month-first"`, for dates such as 3/4/1998.
        encoding: The encoding of a text file that is not Unicode.

    >>> import io
    >>> surveys = read_surveys(io.StringIO("Year;Estimate\\n1998/99;2 230\\n1999/00;NA"))
    >>> surveys.time.tolist(), surveys.count.tolist()
    ([1998.0, 1999.0], [2230.0, nan])
    """
    table, found = _open(path, time, count, sheet, columns, covariates, encoding)
    groups = group_rows(table, found)
    if population is not None and not found.roles.get("population") and count is None:
        if len(found.counts) > 1 and _has_more_than_counts(found):
            raise _several_counts(table, found)
        found.counts = [
            found.counts[pick(table, [table.names[c] for c in found.counts], population)]
        ]
        name, rows = table.names[found.counts[0]], table.rows
    elif population is not None or len(groups) > 1:
        name, rows = list(groups.items())[pick(table, list(groups), population)]
        warn_of_misspellings(table, found, groups, [name])
    else:
        ((name, rows),) = groups.items()
    if len(found.counts) > 1:
        raise _several_counts(table, found)
    reading = Reading(table, found, survey_at, losses_over, decimal, dates)
    return reading.surveys(name, rows, found.counts[0])


def read_populations(
    path: Any,
    time: str | None = None,
    count: str | None = None,
    sheet: str | int | None = None,
    survey_at: float = 0.5,
    *,
    columns: Given | None = None,
    covariates: Sequence[str] = (),
    losses_over: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> dict[str, Surveys]:
    """Every population of a table, by name, in the table's order.

    A long table has a column of names. A wide one has a row or a column for each population.
    The arguments are those of `read_surveys`. A population with no count at all is left out,
    with a warning.
    """
    table, found = _open(path, time, count, sheet, columns, covariates, encoding)
    groups = group_rows(table, found)
    if len(found.counts) == 1:
        (column,) = found.counts
        parts = [(name or table.names[column], rows, column) for name, rows in groups.items()]
        warn_of_misspellings(table, found, groups, list(groups))
    elif len(groups) > 1 or _has_more_than_counts(found):
        raise _several_counts(table, found)
    else:
        names = [table.names[column] for column in found.counts]
        if len(set(names) - {""}) < len(names):
            raise table.sheet.error(f"give each a name of its own: {table.listing(found.counts)}.")
        parts = [(table.names[column], table.rows, column) for column in found.counts]
    reading = Reading(table, found, survey_at, losses_over, decimal, dates)
    populations = {}
    for name, rows, column in parts:
        if len(parts) > 1 and all(is_missing(row.at(column)) for row in rows):
            warn(f"{name!r} has no counts, and is left out.")
        else:
            populations[name] = reading.surveys(name, rows, column)
    return populations


def _open(
    path: Any,
    time: str | None,
    count: str | None,
    sheet: str | int | None,
    columns: Given | None,
    covariates: Sequence[str],
    encoding: str | None,
) -> tuple[Table, Columns]:
    names = [covariates] if isinstance(covariates, str) else covariates

    def find(each: Sheet) -> tuple[Table, Columns]:
        table, key = find_surveys(each, time)
        return table, choose_columns(table, key, count, columns or {}, names)

    table, found = only_table(open_sheets(path, sheet, encoding), find, "surveys")
    losses = [column for kind in LOSS_SIGNS for column in found.roles.get(kind, ())]
    fault = "is not a year, a season or a date. Write it as 1998, 1998/99 or 1998-12-31."
    table.skip_others(found.time, [*found.counts, *losses], fault)
    return table, found


def _has_more_than_counts(found: Columns) -> bool:
    """Whether there are errors or losses, which several columns of counts cannot share."""
    return not set(found.roles).isdisjoint([*UNCERTAINTY, *LOSS_SIGNS])


def _several_counts(table: Table, found: Columns) -> Exception:
    return table.sheet.error(
        f"the counts may be in any of {table.listing(found.counts)}. Choose with {option('count')}."
    )
