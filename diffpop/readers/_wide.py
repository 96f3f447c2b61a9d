"""A survey table with times as its headings, turned so that it has a row for each time."""

import collections
import re
from collections.abc import Sequence

from diffpop.data.surveys import LOSS_SIGNS
from diffpop.readers._times import is_calendar, time_readings
from diffpop.readers.cells import Row, Sheet, has, is_total, letters, quoted, written
from diffpop.readers.numbers import holds_data, is_number, is_numeric
from diffpop.readers.table import SEARCHED, Table, leave_out, matching, shown_rows, transposed
from diffpop.readers.vocabularies import POPULATION, SURVEYS, UNCERTAINTY, W

# The heading that the populations' names get.
NAMES = "population name"


def time_columns(row: Row, time: str | None) -> list[int]:
    """The cells of a row that may head the times."""
    if time is not None:
        return [column for column in matching(row.cells, time) if not is_number(row.at(column))]
    return [c for c, cell in enumerate(row.cells) if SURVEYS.role(cell) in ("year", "date", "time")]


def find_wide(
    sheet: Sheet, rows: list[Row], time: str | None, named: Sequence[str]
) -> Table | None:
    """The turned table, if a row has times as its headings. `named` name the populations."""
    live = [row for row in rows if not row.is_comment]
    for index, row in enumerate(live[:SEARCHED]):
        # R, and some databases, put a letter before a year.
        years = (re.fullmatch(r"(?i)(?:x|y|yr|year)[ _.]?(\d{4})", written(c)) for c in row.cells)
        header = Row(row.label, [y[1] if y else c for y, c in zip(years, row.cells, strict=True)])
        corner = time_columns(header, time)
        is_time = time_readings if corner else is_calendar
        columns = [column for column, cell in enumerate(header.cells) if is_time(cell)]
        if len(columns) < (2 if corner else 3) or (time is not None and not corner):
            continue
        times = [min(time_readings(header.at(column)).values()) for column in columns]
        body = [each for each in live[index + 1 :] if any(is_numeric(each.at(c)) for c in columns)]
        in_order = times in (sorted(times), sorted(times, reverse=True)) and len(times) > 3
        if body and (corner or in_order or not all(is_calendar(r.at(columns[0])) for r in body)):
            source = Table(sheet, [header], body, rows[rows.index(row) + 1 :])
            for column in (c for c in source.filled() if c > columns[0] and c not in columns):
                name, (place,) = source.names[column], transposed([header], [column])
                if is_numeric(name) or (not name and source.has_numbers(column)):
                    raise sheet.error(f"the heading {quoted(name)} is not a year or date.", place)
            return _turned(source, header, columns, [name for name in named if name != NAMES])
    return None


def _turned(source: Table, header: Row, columns: list[int], named: list[str]) -> Table:
    """The rows of a wide table as columns, or as one run of rows for each population."""
    sheet, body, groups = source.sheet, source.rows, collections.defaultdict(dict)
    labels, measures = _labels(source, columns[0], named)
    unused = [column for column in source.filled() if column not in (*columns, *labels, *measures)]

    def name(row: Row, columns: list[int]) -> str:
        return " / ".join(written(row.at(c)) for c in columns if row.at(c) != "")

    repeats = collections.Counter(name(row, labels + measures) for row in body)
    sites = named or any(has(POPULATION, source.names[column]) for column in labels)
    if len(labels + measures) < 2 and not sites:
        names = [name(row, labels + measures) or row.label for row in body]
        rows = transposed([header, *body], columns)
    else:
        for row in body:
            repeated = repeats[both := name(row, labels + measures)] > 1
            if repeated and (measures or not unused):
                raise sheet.error(f"{both!r} has several rows.", row)
            group = f"{both} / {row.label}" if repeated else name(row, labels)
            groups[group][name(row, measures) or "count"] = row
        kinds = list(dict.fromkeys(kind for parts in groups.values() for kind in parts))
        names, rows = [*kinds, NAMES], []
        for group, parts in groups.items():
            lines = transposed([header, *(parts.get(k, Row("", [])) for k in kinds)], columns)
            place = group if measures else parts["count"].label
            rows += [Row(f"{row.label} ({place})", [*row.cells, group]) for row in lines]
    table = Table(sheet, [Row("", ["time", *names])], rows)
    first, last, empty = letters(columns[0]), letters(columns[-1]), source.others
    table.notes.append(f"Times are the headings of columns {first} to {last}.")
    table.notes += [f"Metadata not used: {source.listing(unused)}."] * bool(unused)
    table.notes += [f"Left out as blank or as notes: {shown_rows(empty)}."] * bool(empty)
    if lost := [c for c in unused if SURVEYS.role(source.names[c], source.values(c)) in LOSS_SIGNS]:
        sheet.cautions.append(f"Not used: {source.listing(lost)}. Losses need a row, by year.")
    leave_out(sheet, [row for row in empty if row.is_comment and holds_data(row)])
    return table


def _labels(source: Table, first: int, named: list[str]) -> tuple[list[int], list[int]]:
    """Of the columns before the times, those that name a row's population, and its quantity."""
    names, rows = source.names, source.rows
    values = {c: [*dict.fromkeys(found)] for c in range(first) if (found := source.values(c))}
    ids = [c for c in values if has(r"^(\w+ )?id$", names[c]) and len(values[c]) == len(rows)][:1]
    text = [column for column in values if not all(map(is_number, values[column]))]
    text = [column for column in text if len(values[column]) > 1] or text[-1:]

    def is_quantity(column: int) -> bool:
        """`individuals` among a database's units is no more than metadata."""
        kinds = {SURVEYS.role(cell) for cell in values[column][:20] if not is_total(cell)}
        paired = len(values[column]) < 20 and not kinds.isdisjoint((*LOSS_SIGNS, *UNCERTAINTY))
        plain = not has(f"{POPULATION}|units?|method|references?|citation", names[column])
        return "count" in kinds and plain and (paired or (len(text) < 3 and not ids))

    measures = list(filter(is_quantity, text))[:1]
    labels = [column for column in text if column not in measures]
    found = ([c for c in labels if has(f"^{words}$", names[c])] for words in (W.species, W.place))
    known = [columns[0] for columns in found if columns]
    distinct = len({tuple(row.at(column) for column in text) for row in rows}) == len(rows)
    if (ids or known) and (len(labels) > (2 if ids else 4) or (ids and not distinct)):
        labels = ids + (known or labels[:1])
    return [source.find(name) for name in named] or (labels if text else ids or [*values]), measures
