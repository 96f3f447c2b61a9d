"""Find a survey table in a sheet, with time running down it or across it."""

import itertools
import re
from collections.abc import Sequence

from diffpop.data._cells import (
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
from diffpop.data._headings import role
from diffpop.data._numbers import is_missing, is_number, is_numeric
from diffpop.data._table import Table, headings, matching, transposed
from diffpop.data._times import is_calendar, time_readings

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


def _uncommented(row: Row) -> Row:
    """Headings written as a comment, as NumPy writes them."""
    if not row.is_comment and row.at(0) != "#":
        return row
    return Row(row.label, [str(row.at(0)).lstrip("#/ "), *row.cells[1:]])


def _headed(sheet: Sheet, rows: list[Row], time: str | None) -> tuple[Table, int] | None:
    """A table under a row in which some heading names the times."""
    for commented in (False, True):
        for index, row in enumerate(rows[:_SEARCHED]):
            if row.is_comment != commented or len(row.filled) < 2 or not _time_columns(row, time):
                continue
            if sum(map(is_calendar, row.cells)) > 1 or any(map(is_calendar, row.cells[:1])):
                continue
            if commented:
                row = _uncommented(row)
                row = Row(row.label, row.cells[row.at(0) == "" and sheet.delimiter == " " :])
            below = [each for each in rows[index + 1 :] if not each.is_comment]
            more = list(itertools.takewhile(_is_heading, below[:3]))
            if any(len(m.filled) > 1 and _times_of(m, time) and not _repeats(m, row) for m in more):
                continue
            more = [each for each in more if len(each.filled) > 1 or each.at(0) == ""]
            data = [each for each in below[:_SEARCHED] if not _is_heading(each)]
            if not data:
                continue
            numbered = len(data[0].cells) == len(row.cells) + 1 and data[0].at(0) == "1"
            columns = [
                column
                for column in _time_columns(row, time)
                if any(time_readings(each.at(column + numbered)) for each in data)
            ]
            if columns:
                body = [each for each in rows[index + 1 :] if not any(each is m for m in more)]
                return _table(sheet, [row, *more], body, columns, numbered)
    return None


def _times_of(row: Row, time: str | None) -> set[str]:
    """The short headings of time in a row, leaving out a unit such as `(years)`."""
    cells = (written(row.at(column)) for column in _time_columns(row, time))
    return {cell for cell in cells if not cell.startswith(("(", "["))}


def _repeats(row: Row, header: Row) -> bool:
    """Whether a row continues a heading that is merged down into it."""
    return any(cell != "" and cell == header.at(c) for c, cell in enumerate(row.cells))


def _table(
    sheet: Sheet, header: list[Row], body: list[Row], columns: list[int], numbered: bool = False
) -> tuple[Table, int]:
    keys = [column + numbered for column in columns]
    data = [
        row for row in body if not row.is_comment and any(time_readings(row.at(c)) for c in keys)
    ]
    table = Table(sheet, headings(sheet, header, data), data)
    key = _one_time(table, keys)
    table.rows = [row for row in data if time_readings(row.at(key))]
    kept = set(map(id, table.rows))
    table.others = [row for row in body if id(row) not in kept]
    for above, row in itertools.pairwise(body):
        if id(row) in kept or row.is_comment or not header or len(row.filled) < 2:
            continue
        again = list(map(words, row.filled)) == list(map(words, header[0].filled))
        rival = _is_heading(row) and any(role(c) in ("year", "date") for c in row.cells[key:][:1])
        later = row is not body[-1] and id(body[body.index(row) + 1]) in kept
        if later and rival and (not again or (id(above) not in kept and not above.is_comment)):
            raise sheet.error("a second table starts here. Put each on a sheet of its own.", row)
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
        header = [each for each in rows[:index][-1:] if each.filled and _is_heading(each)]
        header = [
            each for each in header if any(c != key and v != "" for c, v in enumerate(each.cells))
        ]
        if len(cells) < 2 or not all(map(is_calendar, cells)):
            return None
        if header and role(header[0].at(key)) not in (None, "other"):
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
        if any(role(row.at(c)) == "count" and not is_total(row.at(c)) for row in body)
    ]

    def name(row: Row, columns: Sequence[int]) -> str:
        return " / ".join(written(row.at(c)) for c in columns if row.at(c) != "")

    note = f"Times are the headings of columns {letters(columns[0])} to {letters(columns[-1])}."
    if len(labels) < 2 or len(measures) != 1:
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
    return Table(sheet, ["time", *kinds, "population name"], rows, notes=[note])
