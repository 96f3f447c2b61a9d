"""A survey table that has been found in a file, and its rows as `Surveys`."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from diffpop.data.surveys import LOSS_SIGNS, Surveys, check_survey_at
from diffpop.readers._times import decimal_year, month_number, read_times
from diffpop.readers._uncertainty import standard_errors
from diffpop.readers._wide import NAMES
from diffpop.readers.cells import Row, Sheet, listed, quoted, words
from diffpop.readers.numbers import Numbers, readings, unmarked
from diffpop.readers.roles import Given, headings_of
from diffpop.readers.sheets import only_table
from diffpop.readers.survey_columns import Columns
from diffpop.readers.survey_layout import find_surveys
from diffpop.readers.vocabularies import UNCERTAINTY

_AMOUNTS = (*UNCERTAINTY, *LOSS_SIGNS, "covariates")


def find_columns(
    sheets: list[Sheet], time: str | None, count: str | None, given: Given, kept: Sequence[str] = ()
) -> Columns:
    """The one survey table among some sheets, with its times and counts. It is yet to `settle`."""
    named = headings_of(given).get("population", [])

    def find(sheet: Sheet) -> Columns:
        table, key = find_surveys(sheet, time, named)
        turned = {"population": NAMES} if named and table.names[-1] == NAMES else {}
        found = Columns(table, key, count, {**(given or {}), **turned})
        found.find_counts(kept)
        return found

    return only_table(sheets, find, "surveys")


class Reading:
    """Turns the rows of a table into `Surveys`. All its populations share one way of writing."""

    def __init__(
        self, found: Columns, kept: Sequence[str], decimal: Any, dates: Any, **more: Any
    ) -> None:
        check_survey_at(survey_at := more["survey_at"])
        table, used = found.table, found.used
        self.found, self.table, self.more = found, table, more
        self.covariates = dict(zip(kept, used["covariates"], strict=True))
        used["covariates"] = used.pop("covariates")  # They come last in the notes.
        self.amounts = [c for k in _AMOUNTS for c in used.get(k, ())]
        cells = (cell for column in (*found.counts, *self.amounts) for cell in table.cells(column))
        self.numbers = Numbers(table.sheet, cells, decimal)
        times, self.notes = read_times(table.sheet, table.rows, found.time, dates, survey_at)
        self.times = dict(zip(map(id, table.rows), self._with_months(times), strict=True))
        self.cautions = [*found.cautions(), *table.sheet.cautions]

    def surveys(self, name: str, rows: list[Row], count: int) -> Surveys:
        table, used, sheet = self.table, self.found.used, self.table.sheet

        def read(column: int, kind: str = "amount") -> list[float]:
            heading = table.name(column)
            return [self.numbers.read(row.at(column), row, heading, kind) for row in rows]

        times, counts = [self.times[id(row)] for row in rows], read(count, "count")
        self._check_repeats(rows, times)
        se, notes = standard_errors(table, used, [*zip(rows, counts, strict=True)], self.numbers)
        losses: dict[str, Any] = {}
        for kind in filter(used.get, LOSS_SIGNS):
            parts = np.array([read(column) for column in used[kind]])
            # A negative entry is passed on alone, to be refused.
            total = np.where((parts < 0).any(0), np.fmin.reduce(parts), np.nansum(parts, 0))
            losses[kind] = np.where(np.isnan(parts).all(0), math.nan, total)
        shared = len({time // 1 for time in times}) < len(times)
        if losses and shared and self.more["losses_over"] is None:
            notes.append("A year has several rows, so a row's losses are those since the last.")
        notes = [*self._account(name, rows, count), *table.notes, *self.notes, *notes]
        return Surveys(
            *(times, counts, se),
            covariates={key: read(column) for key, column in self.covariates.items()},
            source=sheet.source,
            population=name or None,
            labels=[row.label for row in rows],
            notes=[*sheet.notes, *notes],
            cautions=[*self.cautions, *itertools.islice(self._slips(rows, times, counts), 1)],
            **losses | self.more,
        )

    def _with_months(self, years: list[float]) -> list[float]:
        """Whole years with their months and days, if other columns give those on every row."""
        table, used = self.table, self.found.used
        month, day = ([*used.pop(kind), -1][0] for kind in ("month", "day"))
        months = list(itertools.takewhile(bool, map(month_number, table.cells(month))))
        if len(months) < len(years) or self.notes or not all(year.is_integer() for year in years):
            return years
        days = [int(text) if text.isdecimal() else None for text in map(words, table.cells(day))]
        days = [None] * len(days) if None in days else days
        used |= {"month": [month], "day": [day] * (None not in days)}
        times: list[Any] = list(map(decimal_year, map(int, years), months, days))  # pyright: ignore
        if None in times:
            fault = "the year, month and day are not a date."
            raise table.sheet.error(fault, table.rows[times.index(None)])
        return times

    def _check_repeats(self, rows: list[Row], times: list[float]) -> None:
        """Where times repeat, point to a column that would tell the rows apart."""
        found, first = self.found, {}

        def parts(column: int) -> bool:
            cells = [row.at(column) for row in rows]
            return len(set(zip(times, cells, strict=True))) == len(rows) >= 2 * len(set(cells))

        for row, time in zip(rows, times, strict=True):
            if first.setdefault(time, row) is not row:
                fault = f"{quoted(row.at(found.time))} repeats the time of {first[time].label}. "
                fault += "Keep one row for each time, or give their dates."
                for column in itertools.islice(filter(parts, found.free), 1):
                    fault += f" If {self.table.name(column)} names populations, say so with "
                    fault += f"{found.option('population', column)}."
                raise found.error(fault, row)

    def _account(self, name: str, rows: list[Row], count: int) -> Iterator[str]:
        """Notes on what was used, and what was not."""
        yield from self.found.notes(time=[self.found.time], count=[count])
        if len(rows) < len(self.table.rows):
            yield f"Rows used: the {len(rows)} of {name!r}, of {len(self.table.rows)}."
        cells = [(r, r.at(c)) for r in rows for c in (count, *self.amounts) if readings(r.at(c))]
        for row, cell in [pair for pair in cells if len(set(readings(pair[1]).values())) > 1][:1]:
            value = f"{self.numbers.read(cell, row, ''):.12g}"
            yield f"{quoted(cell)} is read as {value}{', with a decimal point' * (value == cell)}."
        if marked := [r.label for r, cell in cells if unmarked(str(cell)) != str(cell).lstrip("'")]:
            yield f"Footnote marks are ignored: {listed(dict.fromkeys(marked), 8)}."

    def _slips(self, rows: list[Row], times: list[float], counts: list[float]) -> Iterator[str]:
        made = [(counts[at], rows[at]) for at in np.argsort(times) if math.isfinite(counts[at])]
        for (small, row), (large, _) in map(sorted, itertools.pairwise(made)):
            if small % 1 and 1 < small < min(10, large / 100):
                fault = f"the count {small:g} is next to one of {large:g}."
                yield f"{self.table.sheet.place(row)}: {fault} Check that it is not in thousands."
