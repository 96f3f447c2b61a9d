"""Find a survey table in a sheet, with time running down it or across it."""

import itertools
import re
from collections.abc import Sequence
from functools import partial

from diffpop._options import option
from diffpop.data.surveys import LOSS_SIGNS
from diffpop.readers._times import are_years, is_calendar, time_readings
from diffpop.readers._wide import find_wide, time_columns
from diffpop.readers.cells import Cell, Row, Sheet, listed, quoted, words, written
from diffpop.readers.numbers import counts_up, holds_data, is_number, is_numeric
from diffpop.readers.table import SEARCHED, Table, leave_out, matching, shown_rows
from diffpop.readers.vocabularies import SURVEYS

role = SURVEYS.role
_Found = tuple[Table, int] | None


def find_surveys(sheet: Sheet, time: str | None, named: Sequence[str] = ()) -> tuple[Table, int]:
    """The table, with one row a time, and its column of times. `named` name its populations."""
    rows = [row for row in sheet.rows if any(re.search(r"[^-=_+|: ]", str(c)) for c in row.cells)]
    found = _headed(sheet, rows, time)
    if found is None and (wide := find_wide(sheet, rows, time, named)):
        return wide, 0
    if found := found or _unheaded(sheet, rows, time):
        above = rows[: rows.index(found[0].rows[0])]
        dated = (row for row in above if is_calendar(written(row.filled[0]).lstrip("#/ ")))
        leave_out(sheet, [row for row in dated if holds_data(row) and row not in found[0].others])
        return found
    data = list(filter(holds_data, rows))
    if data[1:] and all(row.is_comment for row in data):
        raise sheet.error("rows that start with # or // are comments. Remove the marks.", data[0])
    first = next((row for row in rows if len(row.filled) > 1), (rows or sheet.rows)[0])
    raise sheet.lacks(
        f"there is no column of years or dates{f' called {time!r}' * bool(time)}. In {first.label} "
        f"are {listed(map(quoted, first.filled))}. Write years with four digits, or choose their "
        f"column with {option('time')}."
    )


def _is_heading(row: Row) -> bool:
    return not any(is_number(cell) or time_readings(cell) for cell in row.cells)


def _headed(sheet: Sheet, rows: list[Row], time: str | None) -> _Found:
    """A table under a row in which some heading names the times."""
    # NumPy writes its headings as a comment, so comments are tried last.
    for index, row in sorted(enumerate(rows[:SEARCHED]), key=lambda pair: pair[1].is_comment):
        row = row.uncommented(sheet)
        columns = time_columns(row, time)
        if not columns or len(row.filled) < 2 or sum(map(is_calendar, row.cells)) > 1:
            continue
        below = rows[index + 1 :]
        more = list(itertools.takewhile(partial(_continues, header=row, key=columns[0]), below[:2]))
        body = below[len(more) :]
        start = [each for each in body[:SEARCHED] if not each.is_comment]
        timed = [any(time_readings(each.at(column)) for column in columns) for each in start]
        titles = filter(_is_heading, start[: timed.index(True)] if any(timed) else ())
        if any(len(each.filled) > 1 and time_columns(each, time) for each in titles):
            continue  # The real headings are still to come.
        columns = [c for c in columns if any(time_readings(each.at(c)) for each in start)]
        if columns and not (time is None and _is_wide_heading(start[0])):
            groups = [each for each in rows[:index][-1:] if _groups_losses(each, columns[0])]
            return _table(sheet, [*groups, row, *more], body, columns, time)
    return None


def _continues(row: Row, header: Row, key: int) -> bool:
    """Whether a row holds the lower half of the headings, or their units."""
    cell = written(row.at(key))
    is_unit = re.fullmatch(r"(?i)[(\[].*|-?|years?|yrs?|y+|ad|ce", cell)
    is_title = len(words(header.at(key)).split()) > 3
    fits = cell == header.at(key) or (is_unit and not is_title)
    return bool(fits) and _is_heading(row) and not row.is_comment


def _groups_losses(row: Row, key: int) -> bool:
    """Whether a row above the headings has one such as `Removals` over `Males` and `Females`."""
    named = any(role(cell) in LOSS_SIGNS and len(words(cell).split()) < 3 for cell in row.cells)
    return named and row.at(key) == "" and _is_heading(row)


def _is_wide_heading(row: Row) -> bool:
    """Whether a row is a label and a run of years, as under a merged heading `Year`."""
    years = [min(time_readings(cell).values()) for cell in row.cells if is_calendar(cell)]
    steady = all(0 < late - early <= 10 for early, late in itertools.pairwise(years))
    return len(years) > 3 and steady and not is_calendar(row.at(0))


def _is_no_year(cell: Cell) -> bool:
    """Whether a cell rules out its column, which then need not be read to its end."""
    times = time_readings(cell).values()
    return bool(times) and not any(1700 <= time <= 2200 for time in times)


def _unheaded(sheet: Sheet, rows: list[Row], time: str | None) -> _Found:
    """A table with a column that holds years or dates, under any heading or none."""
    live = [row for row in rows if not row.is_comment]
    for index, row in enumerate(live[:SEARCHED]):
        values = [c for c, cell in enumerate(row.cells) if is_numeric(cell) or is_calendar(cell)]
        near = (column for column in values if not _is_no_year(row.at(column)))
        down = {c: [t for each in live[index:] if time_readings(t := each.at(c))] for c in near}
        columns = [column for column in down if are_years(down[column])]
        # Rows just above that hold numbers may be data with a mistyped year.
        start = index
        while start and live[start - 1].filled[1:] and any(map(is_number, live[start - 1].cells)):
            start -= 1
        header = [each for each in live[:start][-1:] if _is_heading(each) and each.filled[1:]]
        # Years that are far apart must lead the table, under no heading that says otherwise.
        if not columns and values and len(cells := down.get(values[0], [])) > 1:
            said = (time_columns(h, None) or role(h.at(values[0])) == "count" for h in header)
            columns = values[:1] * (all(map(is_calendar, cells)) and not any(said))
        if columns and len(values) > 1:
            body = rows[rows.index(header[0]) + 1 if header else rows.index(live[start]) :]
            table, key = _table(sheet, header, body, columns, time)
            return (table, key) if time is None or matching(table.names, time) == [key] else None
    return None


def _table(
    sheet: Sheet, header: list[Row], body: list[Row], columns: list[int], time: str | None
) -> tuple[Table, int]:
    """The table whose times are in one of `columns`, unless those only number its rows."""
    live = [row for row in body if not row.is_comment]
    table = Table(sheet, header, [r for r in live if any(time_readings(r.at(c)) for c in columns)])
    if all(counts_up(table.cells(column)) for column in columns):
        rest = [c for c in table.filled() if c not in columns and table.has_numbers(c)]
        years = [c for c in rest if are_years(table.cells(c)) and role(table.names[c]) != "count"]
        columns = years if 0 < len(years) < len(rest) else columns
    key = _one_time(table, (time and matching(table.names, time)) or columns)
    table = Table(sheet, header, [row for row in live if time_readings(row.at(key))], body)
    kept = set(map(id, table.rows))
    # Headings may be repeated, as on each printed page, but not changed or given a new title.
    for above, row, below in zip(live, live[1:], live[2:], strict=False):
        if id(below) in kept and id(row) not in kept:
            same = any(list(map(words, row.filled)) == list(map(words, h.filled)) for h in header)
            heads = row.filled[1:] and (same or role(row.at(key)) in ("year", "date"))
            if heads and (not same or id(above) not in kept):
                raise sheet.error("a second table starts here. Put each on its own sheet.", row)
            if id(above) in kept and not row.filled[1:]:
                sheet.cautions += [
                    f"The rows on both sides of {shown_rows([row])} are read as one."
                ]
    return table, key


def _one_time(table: Table, columns: list[int]) -> int:
    """The column of times. Of years and dates that agree, the dates if every row has one."""
    kinds = {column: role(table.names[column], table.values(column)) for column in columns}
    named = [column for column in columns if kinds[column] in ("year", "date")]
    named = named or [column for column in columns if kinds[column] != "count"] or columns
    if len(named) == 1:
        return named[0]
    if sorted(str(kinds[column]) for column in named) == ["date", "year"]:
        date, year = sorted(named, key=lambda column: str(kinds[column]))
        pairs = [[time_readings(row.at(column)) for column in (year, date)] for row in table.rows]
        years = [[{time // 1 for time in ways.values()} for ways in pair] for pair in pairs]
        if all(year & date or not date for year, date in years):
            return date if all(date for _, date in years) else year
    fault = f"the times may be in any of {table.listing(named)}. Choose with {option('time')}."
    raise table.sheet.error(fault)
