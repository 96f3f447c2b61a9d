"""Open a file, a stream or a data frame as sheets of cells."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from diffpop._errors import InputError
from diffpop._options import option
from diffpop.readers._delimited import split_text
from diffpop.readers._workbook import SIGNATURES, read_workbook
from diffpop.readers.cells import MAX_CELLS, NoTable, Row, Sheet, as_cell, check_extent, listed
from diffpop.readers.text import MAX_BYTES, check_size, decode_text, find_encoding, read_bytes

T = TypeVar("T")


class File(NamedTuple):
    """A file's name and content. `encoding` is known if it was opened as text."""

    name: str
    data: bytes
    encoding: str | None = None


def load(table: Any) -> Any:
    """A path or an open file as a `File`. A data frame stays as it is."""
    if isinstance(table, str | os.PathLike):
        return File(Path(table).name, read_bytes(Path(table)))
    if isinstance(table, File) or hasattr(table, "iloc"):
        return table
    if not hasattr(table, "read"):
        kind = type(table).__name__
        raise InputError(f"A table is a path, an open file or a pandas data frame, not a {kind}.")
    name, data = Path(str(getattr(table, "name", "table"))).name, table.read(MAX_BYTES + 1)
    check_size(data, name)
    return File(name, data.encode(), "utf-8") if isinstance(data, str) else File(name, data)


def open_sheets(table: Any, sheet: str | int | None, encoding: str | None) -> list[Sheet]:
    """The sheets that are not empty. A file's kind is told from its content, not its name."""
    file = load(table)
    if not isinstance(file, File):
        source, sheets = "data frame", [_from_frame(file)]
    elif file.data.startswith(SIGNATURES):
        source, sheets = file.name, read_workbook(file.data, file.name, sheet)
    else:
        source, sheets = file.name, [_from_text(file, file.encoding or encoding)]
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
        ((sheet, table),) = found
        if isinstance(table, InputError):
            raise table
        for other, error in (fault for fault in faults if fault[1].about):
            sheet.others = [name for name in sheet.others if name != other.name]
            advice = "Losses and additions must stand beside the counts."
            sheet.cautions.append(f"Not used: {error.about} of sheet {other.name!r}. {advice}")
        return table
    names = listed(repr(sheet.name) for sheet, _ in found or faults)
    fault = f"several sheets may hold {what}: {names}" if found else f"none of {names} holds {what}"
    raise InputError(f"{sheets[0].source}: {fault}. Choose one with {option('sheet')}.")


def _from_text(file: File, encoding: str | None) -> Sheet:
    used = encoding or find_encoding(file.data)
    text = split_text(decode_text(file.data, file.name, used), file.name)
    if encoding is None and not used.startswith("utf"):
        advice = f"If names look wrong, use {option('encoding')}."
        text.notes.append(f"The file is not UTF-8, and was read as {used}. {advice}")
    return text


def _from_frame(frame: Any) -> Sheet:
    """A data frame's headings and rows. An index that is more than row numbers is a column."""
    if frame.ndim == 1:
        frame = frame.to_frame("count" if frame.name is None else frame.name)
    check_extent("The data frame", len(frame), frame.shape[1], MAX_CELLS)
    index = frame.index
    unnamed = index.names == [None] and index.dtype.kind in "iu" and len(index)
    levels = 0 if unnamed and not 1700 <= index.min() <= index.max() <= 2200 else index.nlevels
    headings = [*index.names[:levels], *frame.columns]
    levelled = (name if isinstance(name, tuple) else (name,) for name in headings)
    headings = [" ".join(str(as_cell(x)).removesuffix(".0") for x in name) for name in levelled]
    columns = [index.get_level_values(level).to_series() for level in range(levels)]
    columns += [frame.iloc[:, column] for column in range(frame.shape[1])]
    values = [column.astype(object).where(column.notna(), None).tolist() for column in columns]
    rows = [Row("the headings", [as_cell(name) for name in headings])]
    for number, cells in enumerate(zip(*values, strict=True), 1):
        rows.append(Row(f"row {number}", [as_cell(cell) for cell in cells]))
    return Sheet("data frame", rows)
