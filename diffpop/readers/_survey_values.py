"""Turn the rows and columns chosen from a table into `Surveys`."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from diffpop._errors import warn
from diffpop.data.surveys import LOSS_SIGNS, Surveys, check_survey_at
from diffpop.readers._headings import has, role
from diffpop.readers._times import decimal_year, month_number, read_times
from diffpop.readers._uncertainty import standard_errors
from diffpop.readers.cells import Row, listed, quoted, words
from diffpop.readers.numbers import Numbers, readings, unmarked
from diffpop.readers.survey_columns import UNCERTAINTY, Columns
from diffpop.readers.table import Table


class Reading:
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
        _warn_of_units(table, count, times, counts)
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
                value = f"{self.numbers.read(cell, row, ''):.12g}"
                decimal = ", with a decimal point" * (value == str(cell).strip())
                notes.append(f"{quoted(cell)} is read as {value}{decimal}.")
                break
        marked = [
            r.label for r, c in cells if readings(c) and unmarked(str(c)) != str(c).lstrip("'")
        ]
        if marked:
            notes.append(f"Footnote marks are ignored: {listed(dict.fromkeys(marked), 8)}.")
        return notes + table.notes


def _warn_of_units(table: Table, column: int, times: list[float], counts: list[float]) -> None:
    """Warn where counts may be in thousands: all by their heading, or one by its size."""
    doubts = []
    if has(r"thousands?|millions?|hundreds|x 1 ?000|1 ?000 s|000 s?", table.names[column]):
        doubts.append(
            f"The counts in {table.name(column)} are read as they are written, not multiplied "
            "out. Advice in whole animals needs counts of animals."
        )
    made = [row for row in np.argsort(times) if math.isfinite(counts[row])]
    for pair in itertools.pairwise(made):
        small, large = sorted(pair, key=counts.__getitem__)
        if counts[small] % 1 and 1 < counts[small] < min(10, counts[large] / 100):
            doubts.append(
                f"{table.sheet.source}: {table.rows[small].label}: the count {counts[small]:g} is "
                f"next to one of {counts[large]:g}. Check that it is not in thousands."
            )
            break
    for doubt in doubts:
        warn(doubt)
