"""Open a file, a stream or a data frame as sheets of cells."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from diffpop._errors import InputError
from diffpop.readers._delimited import split_text
from diffpop.readers._workbook import SIGNATURES, read_workbook
from diffpop.readers.cells import (
    NoTable,
    Row,
    Sheet,
    as_cell,
    check_extent,
    listed,
    option,
    written,
)
from diffpop.readers.text import MAX_BYTES, check_size, decode_text, find_encoding, read_bytes

T = TypeVar("T")


def open_sheets(table: Any, sheet: str | int | None, encoding: str | None) -> list[Sheet]:
    """The sheets that are not empty. A file's kind is told from its content, not its name."""
    if isinstance(table, str | os.PathLike):
        source = Path(table).name
        sheets = _from_bytes(read_bytes(Path(table)), source, sheet, encoding)
    elif hasattr(table, "iloc"):
        source, sheets = "data frame", [_from_frame(table)]
    elif hasattr(table, "read"):
        source, data = Path(str(getattr(table, "name", "table"))).name, table.read(MAX_BYTES + 1)
        if isinstance(data, str):
            data, encoding = data.encode(), "utf-8"
        check_size(data, source)
        sheets = _from_bytes(data, source, sheet, encoding)
    else:
        kind = type(table).__name__
        raise InputError(f"A table is a path, an open file or a pandas data frame, not a {kind}.")
    if sheet is not None and sheets[0].name is None:
        raise InputError(f"{source} is not a workbook, so it has no sheet {sheet!r}.")
    sheets = [each for each in sheets if any(row.filled for row in each.rows)]
    if not sheets:
        raise InputError(
            f"{source} is empty." if sheet is None else f"{source}: {sheet!r} is empty."
        )
    return sheets


def only_table(sheets: list[Sheet], find: Callable[[Sheet], T], what: str) -> T:
    """What `find` gives for the one sheet on which it raises no `NoTable`."""
    found, faults = [], []
    for sheet in sheets:
        try:
            found.append((sheet, find(sheet)))
        except InputError as error:
            if len(sheets) == 1:
                raise
            (faults if isinstance(error, NoTable) else found).append((sheet, error))
    if len(found) == 1:
        if isinstance(found[0][1], InputError):
            raise found[0][1]
        return found[0][1]
    names = listed(repr(sheet.name) for sheet, _ in found or faults)
    fault = f"several sheets may hold {what}: {names}" if found else f"none of {names} holds {what}"
    raise InputError(f"{sheets[0].source}: {fault}. Choose one with {option('sheet')}.")


def _from_bytes(
    data: bytes, source: str, sheet: str | int | None, encoding: str | None
) -> list[Sheet]:
    if data.startswith(SIGNATURES):
        return read_workbook(data, source, sheet)
    used = encoding or find_encoding(data)
    text = split_text(decode_text(data, source, used), source)
    if encoding is None and not used.startswith("utf"):
        text.notes.append(
            f"The file is not UTF-8, and was read as {used}. If names look wrong, set "
            f"{option('encoding')}."
        )
    return [text]


def _from_frame(frame: Any) -> Sheet:
    """A data frame's headings and rows. An index that is more than row numbers is a column."""
    if frame.ndim == 1:
        frame = frame.to_frame("count" if frame.name is None else frame.name)
    check_extent("The data frame", *frame.shape)
    index = frame.index
    unnamed = index.names == [None] and index.dtype.kind in "iu" and len(index)
    levels = 0 if unnamed and not 1700 <= index.min() <= index.max() <= 2200 else index.nlevels
    headings = [
        " ".join(written(as_cell(part)) for part in name) if isinstance(name, tuple) else name
        for name in [*index.names[:levels], *frame.columns]
    ]
    columns = [index.get_level_values(level).to_series() for level in range(levels)]
    columns += [frame.iloc[:, column] for column in range(frame.shape[1])]
    values = [column.astype(object).where(column.notna(), None).tolist() for column in columns]
    rows = [Row("the headings", [as_cell(name) for name in headings])]
    for number, cells in enumerate(zip(*values, strict=True), 1):
        rows.append(Row(f"row {number}", [as_cell(cell) for cell in cells]))
    return Sheet("data frame", rows)
