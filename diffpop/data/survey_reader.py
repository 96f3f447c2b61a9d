"""Read survey tables as people save them."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffpop._errors import DiffpopWarning
from diffpop.data._cells import Row, Sheet, listed, option, quoted, words, written
from diffpop.data._headings import has, role
from diffpop.data._numbers import Numbers, is_missing, readings, unmarked
from diffpop.data._sheets import only_table, open_sheets
from diffpop.data._survey_columns import UNCERTAINTY, Columns, Given, choose_columns
from diffpop.data._survey_layout import find_surveys
from diffpop.data._table import Table, matching
from diffpop.data._times import decimal_year, month_number, read_times
from diffpop.data._uncertainty import standard_errors
from diffpop.data.surveys import LOSS_SIGNS, Surveys, check_survey_at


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
    groups = _groups(table, found)
    if population is not None and not found.roles.get("population") and count is None:
        found.counts = [
            found.counts[_pick(table, [table.names[c] for c in found.counts], population)]
        ]
        name, rows = table.names[found.counts[0]], table.rows
    elif population is not None or len(groups) > 1:
        name, rows = list(groups.items())[_pick(table, list(groups), population)]
    else:
        ((name, rows),) = groups.items()
    if len(found.counts) > 1:
        raise _several_counts(table, found)
    reading = _Reading(table, found, survey_at, losses_over, decimal, dates)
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
    groups = _groups(table, found)
    if len(found.counts) == 1:
        (column,) = found.counts
        parts = [(name or table.names[column], rows, column) for name, rows in groups.items()]
    elif len(groups) > 1 or set(found.roles) & {*UNCERTAINTY, *LOSS_SIGNS}:
        raise _several_counts(table, found)
    else:
        names = [table.names[column] for column in found.counts]
        if len(set(names) - {""}) < len(names):
            raise table.sheet.error(f"give each a name of its own: {table.listing(found.counts)}.")
        parts = [(table.names[column], table.rows, column) for column in found.counts]
    reading = _Reading(table, found, survey_at, losses_over, decimal, dates)
    populations = {}
    for name, rows, column in parts:
        if len(parts) > 1 and all(is_missing(row.at(column)) for row in rows):
            warnings.warn(f"{name!r} has no counts, and is left out.", DiffpopWarning, stacklevel=2)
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


def _several_counts(table: Table, found: Columns) -> Exception:
    return table.sheet.error(
        f"the counts may be in any of {table.listing(found.counts)}. Choose with {option('count')}."
    )


def _groups(table: Table, found: Columns) -> dict[str, list[Row]]:
    """The rows of each population. Names that differ only in case are one name."""
    columns = found.roles.get("population", [])
    varying = [c for c in columns if len({written(v).casefold() for v in table.values(c)}) > 1]
    if not varying:
        return {" / ".join(written(v) for c in columns for v in table.values(c)[:1]): table.rows}
    groups: dict[str, list[Row]] = {}
    spelling: dict[str, str] = {}
    for row in table.rows:
        for column in varying:
            if row.at(column) == "":
                raise table.sheet.error(
                    f"{table.name(column)} is blank. Name the population on every row, or, if the "
                    "table has only one, use --column population=none "
                    "(columns={'population': None} in Python).",
                    row,
                )
        name = " / ".join(written(row.at(column)) for column in varying)
        groups.setdefault(spelling.setdefault(name.casefold(), name), []).append(row)
    return groups


def _pick(table: Table, names: list[str], wanted: str | None) -> int:
    """The position of the one population that `wanted` names, in whole or by one of its parts."""
    if names == [""]:
        raise table.sheet.error(f"no column names populations, so there is no {wanted!r}.")
    found = []
    if wanted is not None:
        parts = [i for i, name in enumerate(names) if matching(name.split(" / "), wanted)]
        found = matching(names, wanted) or parts
    if len(found) == 1:
        return found[0]
    fault = (
        "there are several populations" if wanted is None or found else f"there is no {wanted!r}"
    )
    choices = listed((quoted(names[index]) for index in found or range(len(names))), 40)
    raise table.sheet.error(f"{fault}. Choose one of {choices} with {option('population')}.")


class _Reading:
    """Turns the rows of a table into `Surveys`. All its populations share one way of writing."""

    def __init__(
        self,
        table: Table,
        found: Columns,
        survey_at: float,
        losses_over: str | None,
        decimal: str | None,
        dates: str | None,
    ) -> None:
        check_survey_at(survey_at)
        self.table, self.found = table, found
        self.survey_at, self.losses_over = survey_at, losses_over
        self.roles = dict(found.roles)
        amounts = [c for kind in (*UNCERTAINTY, *LOSS_SIGNS) for c in self.roles.get(kind, ())]
        self.amounts = [*amounts, *found.covariates.values()]
        cells = (cell for column in (*found.counts, *self.amounts) for cell in table.cells(column))
        self.numbers = Numbers(table.sheet, cells, decimal)
        times, self.notes = read_times(table.sheet, table.rows, found.time, dates, survey_at)
        self.times = dict(zip(map(id, table.rows), self._with_months(times), strict=True))

    def surveys(self, name: str, rows: list[Row], count: int) -> Surveys:
        table = dataclasses.replace(self.table, rows=rows)

        def read(column: int, kind: str = "amount") -> list[float]:
            heading = table.name(column)
            return [self.numbers.read(row.at(column), row, heading, kind) for row in rows]

        times, counts = [self.times[id(row)] for row in rows], read(count, "count")
        self._check_repeats(table, times)
        se, notes = standard_errors(table, self.roles, counts, self.numbers)
        losses: dict[str, Any] = {}
        for kind in LOSS_SIGNS:
            if kind in self.roles:
                parts = np.array([read(column) for column in self.roles[kind]])
                # A negative entry is passed on alone, to be refused.
                total = np.where((parts < 0).any(0), np.fmin.reduce(parts), np.nansum(parts, 0))
                losses[kind] = np.where(np.isnan(parts).all(0), math.nan, total)
        if has(r"thousands?|millions?|hundreds|x 1 ?000|1 ?000 s|000 s?", table.names[count]):
            warnings.warn(
                f"The counts in {table.name(count)} are read as they are written, not multiplied "
                "out. Advice in whole animals needs counts of animals.",
                DiffpopWarning,
                stacklevel=3,
            )
        if losses and self.losses_over is None and len({t // 1 for t in times}) < len(times):
            notes.append("A year has several rows, so a row's losses are those since the last.")
        return Surveys(
            times,
            counts,
            se,
            survey_at=self.survey_at,
            covariates={key: read(column) for key, column in self.found.covariates.items()},
            losses_over=self.losses_over,
            source=table.sheet.source,
            population=name or None,
            labels=[row.label for row in rows],
            notes=[*table.sheet.notes, *self._account(table, name, count), *self.notes, *notes],
            **losses,
        )

    def _with_months(self, years: list[float]) -> list[float]:
        """Whole years with their months and days, if other columns give those on every row."""
        table = self.table
        month, day = (self.roles.pop(kind, [-1])[0] for kind in ("month", "day"))
        months = [month_number(row.at(month)) for row in table.rows]
        if not all(months) or self.notes or not all(year.is_integer() for year in years):
            return years
        days = [words(row.at(day)) for row in table.rows]
        dated = all(map(str.isdecimal, days))
        self.roles |= {"month": [month], "day": [day]} if dated else {"month": [month]}
        times = []
        for row, year, number, text in zip(table.rows, years, months, days, strict=True):
            times.append(decimal_year(int(year), number or 0, int(text) if dated else None))
            if times[-1] is None:
                raise table.sheet.error("the year, month and day are not a date.", row)
        return times

    def _check_repeats(self, table: Table, times: list[float]) -> None:
        """Where times repeat, point to a column that would tell the rows apart."""
        first: dict[float, Row] = {}
        for row, time in zip(table.rows, times, strict=True):
            if first.setdefault(time, row) is row:
                continue
            advice = "Keep one row for each time, or give their dates."
            for column in table.unused([*self.found.counts, *self.amounts, self.found.time]):
                cells = table.cells(column)
                parts = len(set(zip(times, cells, strict=True))) == len(times)
                if (
                    parts
                    and 2 * len(set(cells)) <= len(cells)
                    and role(table.names[column]) != "month"
                ):
                    heading = table.names[column]
                    advice += (
                        f" If {table.name(column)} names populations, say so with --column "
                        f'"population={heading}" (columns={{"population": {heading!r}}} in Python).'
                    )
                    break
            fault = f"{quoted(row.at(self.found.time))} repeats the time of {first[time].label}."
            raise table.sheet.error(f"{fault} {advice}", row)

    def _account(self, table: Table, name: str, count: int) -> list[str]:
        """Notes on what was used, and what was not."""
        used = {"time": [self.found.time], "count": [count], **self.roles}
        if self.found.covariates:
            used["covariates"] = list(self.found.covariates.values())
        sources = (f"{kind} from {table.listing(columns)}" for kind, columns in used.items())
        notes = [f"Columns used: {'; '.join(sources)}."]
        if unused := table.unused(column for columns in used.values() for column in columns):
            notes.append(f"Columns not used: {table.listing(unused)}.")
        if len(table.rows) < len(self.table.rows):
            notes.append(
                f"Rows used: the {len(table.rows)} of {name!r}, of {len(self.table.rows)}."
            )
        cells = [(row, row.at(c)) for row in table.rows for c in (count, *self.amounts)]
        for row, cell in cells:
            if len(set(readings(cell).values())) > 1:
                notes.append(f"{quoted(cell)} is read as {self.numbers.read(cell, row, ''):.12g}.")
                break
        marked = [
            r.label for r, c in cells if readings(c) and unmarked(str(c)) != str(c).lstrip("'")
        ]
        if marked:
            notes.append(f"Footnote marks are ignored: {listed(dict.fromkeys(marked), 8)}.")
        return notes + table.notes
