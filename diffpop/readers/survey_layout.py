"""Find a survey table in a sheet, with time running down it or across it."""

import functools
import itertools
import re
from collections.abc import Sequence

from diffpop.data.surveys import LOSS_SIGNS
from diffpop.readers._headings import names_population, role
from diffpop.readers._times import is_calendar, time_readings
from diffpop.readers.cells import (
    Cell,
    Row,
    Sheet,
    is_total,
    letters,
    listed,
    option,
    quoted,
    words,
    written,
)
from diffpop.readers.numbers import is_missing, is_number, is_numeric
from diffpop.readers.table import Table, headings, matching, transposed

# The headings are sought among this many rows that are not blank.
_SEARCHED = 200


def find_surveys(sheet: Sheet, time: str | None) -> tuple[Table, int]:
    """The table, with one row a time, and its column of times."""
    rows = [row for row in sheet.rows if any(re.search(r"[^-=_+|: ]", str(c)) for c in row.cells)]
    found = _headed(sheet, rows, time) or _wide(sheet, rows, time) or _unheaded(sheet, rows, time)
    if found is None:
        first = next((row for row in rows if len(row.filled) > 1), (rows or sheet.rows)[0])
        sought = "years or dates" if time is None else f"years or dates called {time!r}"
        raise sheet.lacks(
            f"there is no column of {sought}. In {first.label} are "
            f"{listed(map(quoted, first.filled))}. Write years with four digits, and name their "
            f"column with {option('time')}."
        )
    return found


def _time_columns(row: Row, time: str | None) -> list[int]:
    if time is not None:
        return [column for column in matching(row.cells, time) if not is_number(row.at(column))]
    return [c for c, cell in enumerate(row.cells) if role(cell) in ("year", "date", "time")]


def _is_heading(row: Row) -> bool:
    return not any(is_number(cell) or time_readings(cell) for cell in row.cells)


def _headed(sheet: Sheet, rows: list[Row], time: str | None) -> tuple[Table, int] | None:
    """A table under a row in which some heading names the times."""
    top = list(enumerate(rows[:_SEARCHED]))
    # NumPy writes its headings as a comment, so comments are tried last.
    for index, row in sorted(top, key=lambda pair: pair[1].is_comment):
        row = _uncommented(sheet, row)
        columns = _time_columns(row, time)
        if not columns or len(row.filled) < 2 or sum(map(is_calendar, row.cells)) > 1:
            continue
        below = rows[index + 1 :]
        continues = functools.partial(_continues, header=row, key=columns[0])
        more = list(itertools.takewhile(continues, below[:2]))
        body = below[len(more) :]
        start = [each for each in body[:_SEARCHED] if not each.is_comment]
        timed = [any(time_readings(each.at(column)) for column in columns) for each in start]
        titles = filter(_is_heading, start[: timed.index(True)] if any(timed) else ())
        if any(len(each.filled) > 1 and _time_columns(each, time) for each in titles):
            continue  # The real headings are still to come.
        columns = [c for c in columns if any(time_readings(each.at(c)) for each in start)]
        if columns and not (start and _is_wide_heading(start[0], time)):
            groups = [each for each in rows[:index][-1:] if _groups_losses(each, columns[0])]
            return _table(sheet, [*groups, row, *more], body, columns)
    return None


def _uncommented(sheet: Sheet, row: Row) -> Row:
    if not row.is_comment:
        return row
    first = str(row.at(0)).lstrip("#/ ")
    return Row(row.label, [first] * bool(first or sheet.delimiter != " ") + row.cells[1:])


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


def _is_wide_heading(row: Row, time: str | None) -> bool:
    """Whether a row is a label and a run of years, as under a merged heading `Year`."""
    years = [min(time_readings(cell).values()) for cell in row.cells if is_calendar(cell)]
    steady = all(0 < late - early <= 10 for early, late in itertools.pairwise(years))
    return time is None and len(years) > 3 and steady and not is_calendar(row.at(0))


def _table(
    sheet: Sheet, header: list[Row], body: list[Row], columns: list[int]
) -> tuple[Table, int]:
    live = [row for row in body if not row.is_comment]
    data = [row for row in live if any(time_readings(row.at(column)) for column in columns)]
    table = Table(sheet, headings(sheet, header, data), data)
    key = _one_time(table, columns)
    table.rows = [row for row in data if time_readings(row.at(key))]
    kept = set(map(id, table.rows))
    table.others = [row for row in body if id(row) not in kept]
    # Headings may be repeated, as on each printed page, but not changed or given a new title.
    for above, row, below in zip(live, live[1:], live[2:], strict=False):
        if id(below) in kept and len(row.filled) > 1 and role(row.at(key)) in ("year", "date"):
            same = any(list(map(words, row.filled)) == list(map(words, h.filled)) for h in header)
            if not same or id(above) not in kept:
                raise sheet.error("a second table starts here. Put each on its own sheet.", row)
    return table, key


def _one_time(table: Table, columns: list[int]) -> int:
    """The column of times. Of years and dates that agree, the dates if every row has one."""
    named = [column for column in columns if role(table.names[column]) != "time"] or columns
    if len(named) == 1:
        return named[0]
    kinds = {role(table.names[column]): column for column in named}
    if len(named) == 2 and set(kinds) == {"year", "date"}:
        pairs = [[time_readings(row.at(kinds[k])) for k in ("year", "date")] for row in table.rows]
        years = [[{time // 1 for time in ways.values()} for ways in pair] for pair in pairs]
        if all(year & date or not date for year, date in years):
            return kinds["date" if all(date for _, date in years) else "year"]
    raise table.sheet.error(
        f"the times may be in any of {table.listing(named)}. Choose with {option('time')}."
    )


def _unheaded(sheet: Sheet, rows: list[Row], time: str | None) -> tuple[Table, int] | None:
    """A table whose first column of numbers holds years or dates, under any heading or none."""
    rows = [row for row in rows if not row.is_comment]
    for index, row in enumerate(rows[:_SEARCHED]):
        values = [c for c, cell in enumerate(row.cells) if is_numeric(cell) or is_calendar(cell)]
        if not values or not is_calendar(row.at(values[0])):
            continue
        key = values[0]
        cells = [each.at(key) for each in rows[index:] if time_readings(each.at(key))]
        if len(cells) < 2 or not all(map(is_calendar, cells)):
            return None
        above = rows[:index][-1:]
        header = [each for each in above if _is_heading(each) and any(each.cells[key + 1 :])]
        for each in header:
            if _time_columns(each, None) or role(each.at(key)) not in (None, "other"):
                return None
        # Rows just above that hold numbers may be data with a mistyped year.
        start = index
        while not header and start and any(map(is_number, rows[start - 1].cells)):
            start -= 1
        table, key = _table(sheet, header, rows[start:], [key])
        return (table, key) if time is None or matching(table.names, time) == [key] else None
    return None


def _year(cell: Cell) -> Cell:
    """A heading without the letter that R, or a database, puts before a year."""
    found = re.fullmatch(r"(?i)(?:x|y|yr|year)[ _.]?(\d{4})", written(cell))
    return found[1] if found else cell


def _wide(sheet: Sheet, rows: list[Row], time: str | None) -> tuple[Table, int] | None:
    """A table with times as its headings, turned so that each of its rows is a column."""
    rows = [row for row in rows if not row.is_comment]
    for index, row in enumerate(rows[: min(_SEARCHED, len(rows) - 1)]):
        header = Row(row.label, [_year(cell) for cell in row.cells])
        corner = _time_columns(header, time)[:1]
        fits = time_readings if corner else is_calendar
        columns = [column for column, cell in enumerate(header.cells) if fits(cell)]
        if len(columns) < (2 if corner else 3) or (time is not None and not corner):
            continue
        times = [min(time_readings(header.at(column)).values()) for column in columns]
        body = [each for each in rows[index + 1 :] if any(is_numeric(each.at(c)) for c in columns)]
        down = sum(is_calendar(each.at(columns[0])) for each in body) == len(body)
        in_order = times in (sorted(times), sorted(times, reverse=True)) and len(times) > 3
        if not body or (down and not (corner or in_order)):
            continue
        headings(sheet, [header], body)
        table = _turned(sheet, header, body, columns)
        left = [c for c in range(columns[0], len(header.cells)) if c not in columns]
        for other in transposed([header, *body], left, header):
            unnamed = other.at(0) == "" and any(map(is_number, other.cells))
            if unnamed or is_numeric(other.at(0)):
                raise sheet.error(
                    f"the heading {quoted(other.at(0))} is not a year or date.", other
                )
            if other.at(0) != "":
                table.others.append(Row(other.label, other.cells[:1]))
        return table, 0
    return None


def _turned(sheet: Sheet, header: Row, body: list[Row], columns: Sequence[int]) -> Table:
    """The rows of a wide table as columns, or as one run of rows for each population."""
    before = [c for c in range(columns[0]) if not all(is_missing(row.at(c)) for row in body)]
    labels = [c for c in before if not all(is_number(row.at(c)) for row in body)] or before[:1]
    labels = [c for c in labels if len({row.at(c) for row in body}) > 1] or labels[-1:]
    measures = [
        c
        for c in labels
        if not names_population(header.at(c))
        and any(role(row.at(c)) == "count" and not is_total(row.at(c)) for row in body)
    ]

    def name(row: Row, columns: Sequence[int]) -> str:
        return " / ".join(written(row.at(c)) for c in columns if row.at(c) != "")

    note = f"Times are the headings of columns {letters(columns[0])} to {letters(columns[-1])}."
    sites = any(names_population(header.at(column)) for column in labels)
    if (len(labels) < 2 and not sites) or len(measures) > 1:
        names = [name(row, labels) or row.label for row in body]
        rows = transposed([header, *body], columns, header)
        return Table(sheet, ["time", *names], rows, notes=[note])
    kinds = list(dict.fromkeys(name(row, measures) for row in body))
    groups: dict[str, dict[str, Row]] = {}
    for row in body:
        group = name(row, [c for c in labels if c not in measures])
        if groups.setdefault(group, {}).setdefault(name(row, measures), row) is not row:
            raise sheet.error(f"{name(row, labels)!r} has a row already.", row)
    rows = [
        Row(f"{row.label} ({group})", [*row.cells, group])
        for group, parts in groups.items()
        for row in transposed(
            [header, *(parts.get(k, Row("", [])) for k in kinds)], columns, header
        )
    ]
    return Table(
        sheet, ["time", *(kind or "count" for kind in kinds), "population name"], rows, notes=[note]
    )
