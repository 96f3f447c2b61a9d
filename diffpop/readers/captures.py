"""Read capture histories, from a table or from a file for program MARK."""

import io
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from diffpop._errors import InputError, warn
from diffpop._parameters import whole_number
from diffpop.data.histories import Histories, parse_history
from diffpop.readers._workbook import SIGNATURES
from diffpop.readers.cells import Row, Sheet, is_total, listed, quoted, words, written
from diffpop.readers.numbers import Numbers, is_missing, readings
from diffpop.readers.sheets import only_table, open_sheets
from diffpop.readers.table import Table, headings
from diffpop.readers.text import MAX_BYTES, check_size, decode_text, read_bytes

_HEADINGS = {
    "history": r"ch|((capture|encounter|recapture) )?histor(y|ies)",
    "animals": r"freq(uency)?|n|count|number|animals|birds|individuals",
    "age": r"age( class)?( (at|when) (first )?(marking|marked|capture|ringing|banding|release))?",
    "group": r"group|sex",
}
# An occasion is headed by its year or its number, perhaps after a word or a letter.
_OCCASION = r"([a-z]+ )?(\d+)"


def read_captures(
    path: Any,
    *,
    history: str | None = None,
    animals: str | None = None,
    age: str | None = None,
    group: str | None = None,
    youngest: int | None = None,
    groups: int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> Histories:
    """Capture histories, for `dp.observation.Captures`.

    A MARK `.inp` file has a history, a frequency for each group and a semicolon in each record. A
    table has a column of histories such as `01101`, or a column of 0 and 1 for each occasion. In
    both, a negative frequency is of animals that were not released after their last capture.

    Args:
        path: A file, an open file or a pandas data frame.
        history: A table's heading for the histories, if it is not `ch` or `history`.
        animals: That for their frequencies, if it is not one such as `freq` or `animals`.
        age: That for the age at marking, in steps. `"none"` leaves any of these three out.
        group: That for the groups, if it is not `group` or `sex`.
        youngest: The age of the first class. By default it is 0, if any animal has that age.
        groups: In a MARK file, how many numbers are frequencies. The rest are covariates, which
            are not used. It is needed unless each record has animals in only one column.
        sheet: A workbook's sheet, by name or by number from 1.
        encoding: The encoding of a text file that is not Unicode.

    >>> import io
    >>> read_captures(io.StringIO("/* males, females */ 110 4 0; 011 0 7;"))
    <Histories: 11 animals on 3 occasions, in the groups 1, 2>
    """
    named = {"history": history, "animals": animals, "age": age, "group": group}
    text, source, path = _mark_text(path, encoding)
    if text is not None:
        for name in (
            name for name, given in (named | {"youngest": youngest}).items() if given is not None
        ):
            raise InputError(
                f"{source} is a MARK file, which has no headings, so {name} has no use."
            )
        return _from_mark(
            text, source, None if groups is None else whole_number("groups", groups, 1)
        )
    if groups is not None:
        raise InputError("groups is for a MARK file. In a table, name their column with group=.")
    sheets = open_sheets(path, sheet, encoding)
    return _from_table(
        *only_table(sheets, lambda one: _find(one, history), "histories"), named, youngest
    )


def _mark_text(path: Any, encoding: str | None) -> tuple[str | None, str, Any]:
    """The text without its comments, if it is MARK's; the file's name; and the file, to read on."""
    if isinstance(path, str | os.PathLike):
        source, data = Path(path).name, read_bytes(Path(path))
    elif hasattr(path, "read") and not hasattr(path, "iloc"):
        source, data = Path(str(getattr(path, "name", "table"))).name, path.read(MAX_BYTES + 1)
        check_size(data, source)
        path = io.StringIO(data) if isinstance(data, str) else io.BytesIO(data)
        path.name = source
    else:
        return None, "", path
    if isinstance(data, bytes) and data.startswith(SIGNATURES):
        return None, source, path
    text = (
        data.removeprefix("\ufeff")
        if isinstance(data, str)
        else decode_text(data, source, encoding)
    )
    text = re.sub(r"(?s)/\*.*?(\*/|\Z)", _blanked, text)
    is_mark = source.lower().endswith(".inp") or re.match(r"\s*[01.]{2,}[ \t]+-?\d[^;\n]*;", text)
    return text if is_mark else None, source, path


def _blanked(comment: re.Match[str]) -> str:
    """A comment as blank lines, so that later lines keep their numbers. One left open is kept."""
    return " " + "\n" * comment[0].count("\n") if comment[1] else comment[0]


def _from_mark(text: str, source: str, groups: int | None) -> Histories:
    histories, numbers, line = [], [], 1
    *records, rest = text.split(";")
    for record in [*records, *[rest] * bool(rest.strip())]:
        place = (
            f"{source}: line {line + record[: len(record) - len(record.lstrip())].count(chr(10))}"
        )
        line += record.count("\n")
        if not (cells := record.split()):
            continue
        if "/*" in record:
            raise InputError(f"{place}: a comment starts, and no */ ends it.")
        try:
            histories.append(parse_history(cells[0], len(histories[0]) if histories else None))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        width = len(numbers[0]) if numbers else max(len(cells) - 1, groups or 1)
        if len(cells) - 1 != width or record is rest or ("\n" in record.strip() and not numbers):
            raise InputError(
                f"{place}: a record is a history, its frequencies and a semicolon, on one line and "
                f"with as many numbers as the first. This one is {quoted(' '.join(cells))}."
            )
        try:
            numbers.append([float(cell) for cell in cells[1:]])
        except ValueError:
            raise InputError(
                f"{place}: {quoted(' '.join(cells[1:]))} are not all numbers."
            ) from None
        if not all(x.is_integer() for x in numbers[-1][: groups or 1]):
            raise InputError(f"{place}: a frequency must be a whole number, not {cells[1:]}.")
    if not histories:
        raise InputError(f"{source} holds no capture histories.")
    table = np.array(numbers)
    if groups is None and not (np.all((table != 0).sum(1) <= 1) and np.all(table % 1 == 0)):
        raise InputError(
            f"{source} has {table.shape[1]} numbers after each history, which may be groups or "
            "covariates. Say how many are frequencies, with groups=."
        )
    rows, columns = np.nonzero(table[:, :groups])
    if not len(rows):
        raise InputError(f"{source} holds no animals: every frequency is 0.")
    spare = table.shape[1] - table[:, :groups].shape[1]
    notes = (f"The last {spare} numbers of each record are covariates, and are not used.",) * (
        spare > 0
    )
    group = (columns + 1).astype(str)
    return _histories(np.array(histories)[rows], table[rows, columns], 0 * rows, group, notes)


def _find(sheet: Sheet, history: str | None) -> tuple[Table, list[int]]:
    """The table, and its column of histories or its columns of occasions."""
    rows = [row for row in sheet.rows if any(re.search(r"\w", str(cell)) for cell in row.cells)]
    for index, row in enumerate(rows[:200]):
        names = [words(cell) for cell in row.cells]
        wanted = _HEADINGS["history"] if history is None else re.escape(words(history))
        columns = [at for at, name in enumerate(names) if re.fullmatch(wanted, name)]
        if len(columns) > 1:
            raise sheet.error("several columns may hold the histories. Choose with history=.", row)
        if not columns and history is None:
            columns = _occasions(sheet, row)
        if columns and not row.is_comment:
            body = [one for one in rows[index + 1 :] if not _is_remark(one, columns[0], row)]
            table = Table(sheet, headings(sheet, [row], body), body)
            if skipped := [
                one.label for one in rows[index + 1 :] if _is_remark(one, columns[0], row)
            ]:
                table.notes.append(f"Left out as totals, notes or headings: {listed(skipped, 8)}.")
            return table, columns
    raise sheet.lacks(
        "there is no column of capture histories, nor one for each occasion. Head it 'history', or "
        "name it with history=."
    )


def _occasions(sheet: Sheet, row: Row) -> list[int]:
    """The columns of occasions in their order, if this row heads some."""
    matches = (re.fullmatch(_OCCASION, words(cell)) for cell in row.cells)
    found = sorted((int(match[2]), at) for at, match in enumerate(matches) if match)
    gaps = np.diff([number for number, _ in found])
    if not len(gaps) or found[-1][0] < 2 or not np.all((gaps > 0) & (gaps <= 10)):
        return []
    if np.any(gaps > 1):
        fault = "the occasions must follow each other. Give one that was missed a column of '.'."
        raise sheet.error(fault, row)
    return [at for _, at in found]


def _is_remark(row: Row, key: int, header: Row) -> bool:
    is_prose = len(row.filled) == 1 and len(written(row.filled[0]).split()) > 1
    has_history = re.fullmatch(r"'?[01.]+", written(row.at(key)))
    noted = row.is_comment or is_prose or is_total(row.filled[0])
    return row.cells == header.cells or (noted and not (has_history and key))


def _from_table(
    table: Table, columns: list[int], named: dict[str, Any], youngest: int | None
) -> Histories:
    sheet, roles = table.sheet, {}
    for role in ("animals", "age", "group"):
        found = [
            at for at, name in enumerate(table.names) if re.fullmatch(_HEADINGS[role], words(name))
        ]
        if named[role] is not None:
            found = [] if named[role] == "none" else [table.find(named[role])]
        if len(found) > 1:
            raise sheet.error(
                f"{role} may be in any of {table.listing(found)}. Choose with {role}=."
            )
        roles |= {role: found[0]} if found else {}
    if not table.rows:
        raise sheet.error("there are no histories under the headings.")
    histories = []
    for row in table.rows:
        if len(columns) > 1:
            text = "".join(_occasion(table, row, column) for column in columns)
        elif isinstance(cell := row.at(columns[0]), float):
            text = f"{cell:.0f}" if cell.is_integer() and cell < 1e15 else repr(cell)
        else:
            text = written(cell).removeprefix("'")
        try:
            histories.append(parse_history(text, len(histories[0]) if histories else None))
        except InputError as error:
            raise sheet.error(str(error), row) from None
    counts = _whole(table, roles["animals"]) if "animals" in roles else np.ones(len(histories))
    ages = _classes(table, roles["age"], youngest) if "age" in roles else np.zeros(len(histories))
    group = np.array([written(row.at(roles.get("group", -1))) for row in table.rows])
    notes = [
        *sheet.notes,
        *table.notes,
        *(f"{r.capitalize()}: {table.name(c)}." for r, c in roles.items()),
    ]
    if unused := table.unused([*columns, *roles.values()]):
        notes.append(f"Not used: {table.listing(unused)}.")
    # Many numbers that all differ are the animals' own.
    varied = max(len(table.rows), 10)
    doubts = [c for c in unused if table.has_numbers(c) and len(set(table.cells(c))) < varied]
    if doubts and "animals" not in roles and named["animals"] is None:
        warn(
            f"{sheet.source}: each row is read as one animal. If {table.listing(doubts)} holds "
            'frequencies, name it with animals=. If not, pass animals="none".'
        )
    kept = counts != 0
    return _histories(
        np.array(histories)[kept], counts[kept], ages[kept], group[kept], tuple(notes)
    )


def _occasion(table: Table, row: Row, column: int) -> str:
    cell = row.at(column)
    if cell == "" or not (is_missing(cell) or set(readings(cell).values()) in ({0}, {1})):
        fault = "must be 1 if seen, 0 if not, or '.' if not sought"
        raise table.sheet.error(f"{table.name(column)} {fault}, not {quoted(cell)}.", row)
    return "." if is_missing(cell) else f"{max(readings(cell).values()):.0f}"


def _whole(table: Table, column: int) -> np.ndarray:
    numbers, name = Numbers(table.sheet, table.cells(column), None), table.name(column)
    values = [numbers.read(row.at(column), row, name, "count") for row in table.rows]
    for row, value in zip(table.rows, values, strict=True):
        if not float(value).is_integer():
            raise table.sheet.error(
                f"{quoted(row.at(column))} in {name} is not a whole number.", row
            )
    return np.array(values)


def _classes(table: Table, column: int, youngest: int | None) -> np.ndarray:
    ages = _whole(table, column)
    if youngest is None and ages.min() != 0:
        raise table.sheet.error(
            f"the least age in {table.name(column)} is {ages.min():g}. Say which age is the first "
            f"class, as youngest={ages.min():g} or youngest=0."
        )
    if ages.min() < (first := whole_number("youngest", youngest or 0)):
        raise table.sheet.error(
            f"{ages.min():g} is below youngest={first}.", table.rows[ages.argmin()]
        )
    return ages - first


def _histories(
    values: Any, counts: Any, ages: Any, group: Any, notes: tuple[str, ...]
) -> Histories:
    return Histories(values, np.abs(counts), 1.0 * (counts < 0), 1.0 * ages, group, notes)
