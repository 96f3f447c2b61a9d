"""The sheets of an xlsx, xls or ods workbook.

Calamine reads them, but it sets aside memory for a sheet's whole rectangle, and gives a failed
formula as a blank. So a zipped workbook is first looked through for its size and its failures.
"""

import io
import itertools
import posixpath
import zipfile
from collections.abc import Iterator
from typing import Any, TypeAlias
from xml.etree import ElementTree

from diffpop._errors import InputError
from diffpop._options import option
from diffpop.readers.cells import Row, Sheet, as_cell, check_extent, listed, position

MAX_UNPACKED = 50_000_000
MAX_SHEETS = 200
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

# By sheet, and by row and column, what to show for a formula that gave no value.
_Failures: TypeAlias = dict[str, dict[tuple[int, int], str]]


def read_workbook(data: bytes, source: str, sheet: str | int | None) -> list[Sheet]:
    """The sheet asked for, by name or by number from 1, or else every sheet that is not hidden."""
    try:
        return list(_sheets(data, source, sheet))
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise InputError(
            f"{source} cannot be read as a workbook: it may be damaged, locked with a password, "
            "or another kind of file. Save it again as xlsx or CSV."
        ) from error


def _sheets(data: bytes, source: str, sheet: str | int | None) -> Iterator[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    parts, data = _measured(data, source) if data.startswith(b"PK") else ({}, data)
    failures = _check_ods(parts["content.xml"], source) if "content.xml" in parts else {}
    book, cells = CalamineWorkbook.from_filelike(io.BytesIO(data)), 0
    every = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
    names = [each.name for each in every if each.visible == SheetVisibleEnum.Visible]
    names = names if sheet is None else [_named([each.name for each in every], sheet, source)]
    if len(names) > MAX_SHEETS:
        raise InputError(f"{source} has more than the limit of {MAX_SHEETS} sheets.")
    failures = _check_xlsx(parts, names, source) if "xl/workbook.xml" in parts else failures
    for name in names:
        found = book.get_sheet_by_name(name)
        height, width = (last + 1 for last in found.end or (-1, -1))
        check_extent(f"{source}, sheet {name!r}", height, width)
        if (cells := cells + height * width) > 3_000_000:
            raise InputError(f"{source} is too large to search. Choose with {option('sheet')}.")
        grid, suffix = _grid(found, failures.get(name, {})), f" of sheet {name!r}" * bool(every[1:])
        rows = [Row(f"row {number}{suffix}", row) for number, row in enumerate(grid, 1)]
        others = [each.name for each in every if each.name != name]
        notes = [f"Read sheet {name!r}. Sheets not used: {listed(map(repr, others))}."]
        yield Sheet(source, rows, name, others=others, notes=notes[: len(others)])


def _named(names: list[str], sheet: str | int, source: str) -> str:
    wanted = str(sheet).strip().casefold()
    for name in names:
        if name.strip().casefold() == wanted:
            return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(
        f"{source} has no sheet {sheet!r}. From 1, they are {listed(map(repr, names))}."
    )


def _grid(found: Any, failures: dict[tuple[int, int], str]) -> list[list[Any]]:
    grid = [[as_cell(value) for value in row] for row in found.to_python(skip_empty_area=False)]
    for (row, column), text in failures.items():
        grid.extend([] for _ in range(row + 1 - len(grid)))
        grid[row].extend([""] * (column + 1 - len(grid[row])))
        grid[row][column] = text
    # A name merged down several rows belongs to each of them.
    for (top, left), (bottom, right) in found.merged_cell_ranges or ():
        if left == right and top < len(grid) and left < len(grid[top]):
            for cells in grid[top + 1 : bottom + 1]:
                if isinstance(grid[top][left], str) and left < len(cells):
                    cells[left] = grid[top][left]
    return grid


def _measured(data: bytes, source: str) -> tuple[dict[str, bytes], bytes]:
    """The parts that hold cells and their descriptions, and an archive of just those."""
    parts, packed = {}, io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as archive, zipfile.ZipFile(packed, "w") as copy:
        if not {"xl/workbook.xml", "content.xml"}.intersection(archive.namelist()):
            raise InputError(f"{source} is not an xlsx or ods workbook. Save it as one, or as CSV.")
        endings = (".xml", ".rels", "mimetype")
        wanted = [part for part in archive.infolist() if part.filename.endswith(endings)]
        _check_unpacked(sum(part.file_size for part in wanted), source)
        for part in {part.filename.lower(): part for part in wanted}.values():
            parts[part.filename.lower()] = content = archive.open(part).read(part.file_size)
            copy.writestr(part.filename, content)
    return parts, packed.getvalue()


def _check_unpacked(size: int, source: str) -> None:
    if size > MAX_UNPACKED:
        limit = f"the limit of {MAX_UNPACKED / 1e6:g} MB"
        raise InputError(f"{source} unpacks to more than {limit}. Save the table on its own.")


def _events(xml: bytes) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each element's tag, attributes and text as it ends, and its `<tag` as it starts."""
    if b"<!DOCTYPE" in xml.replace(b"\0", b""):
        raise ValueError("A workbook declares no document type.")
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        attributes = {name.rpartition("}")[2]: value for name, value in element.items()}
        if event == "start":
            yield "<" + element.tag.rpartition("}")[2], attributes, ""
        else:
            text = "".join([element.text or "", *(child.tail or "" for child in element)])
            yield element.tag.rpartition("}")[2], attributes, text
            del element[:]


def _check_xlsx(parts: dict[str, bytes], names: list[str], source: str) -> _Failures:
    """Refuse sheets that are too large, and find the cells whose formula gave no value."""
    lengths, failures = [0], {name: {} for name in names}
    for tag, _, text in _events(parts.get("xl/sharedstrings.xml", b"<sst/>")):
        lengths[-1] += len(text) * (tag == "t")
        lengths += [0] * (tag == "si")
    book = [*_events(parts["xl/_rels/workbook.xml.rels"]), *_events(parts["xl/workbook.xml"])]
    links = {a["Id"]: posixpath.join("/xl", a["Target"]) for t, a, _ in book if t == "Relationship"}
    paths = {a["name"]: posixpath.normpath(links[a["id"]])[1:] for t, a, _ in book if t == "sheet"}
    for name in names:
        place, inside = f"{source}, sheet {name!r}", {}
        row, column, height, width, size = -1, -1, 0, 0, 0
        for tag, attributes, text in _events(parts[paths[name].lower()]):
            if tag == "<row":
                row, column = int(attributes.get("r", row + 2)) - 1, -1
            elif tag == "<c":
                (row, column), inside = position(attributes.get("r", "")) or (row, column + 1), {}
            elif tag in ("v", "f", "is"):
                inside[tag] = text
            elif tag == "c" and inside:
                height, width = max(height, row + 1), max(width, column + 1)
                check_extent(place, height, width)
                kind, value = attributes.get("t"), inside.get("v")
                if kind == "s" and value:
                    _check_unpacked(size := size + lengths[int(value)], place)
                elif kind == "e" or ("f" in inside and not value and kind != "str"):
                    failures[name][row, column] = value or "a formula with no saved value"
    return failures


def _check_ods(xml: bytes, source: str) -> _Failures:
    """Refuse an ods file whose repeats come to too much, and find the formulas that failed."""
    row = column = width = repeats = cells = size = 0
    failures, failed = {}, {}
    for tag, attributes, text in _events(xml):
        if tag == "<table":
            row, width, failed = 0, 0, failures.setdefault(attributes.get("name", ""), {})
        elif tag == "<table-row":
            repeats = max(int(attributes.get("number-rows-repeated", 1)), 1)
            row, column = row + repeats, 0
        elif tag in ("<table-cell", "<covered-table-cell"):
            across = max(int(attributes.get("number-columns-repeated", 1)), 1)
            column, cells = column + across, across * repeats
            if any("value" in key or key == "formula" for key in attributes):
                check_extent(source, row, width := max(width, column))
                size += cells * (10 + len(attributes.get("string-value", "")))
            # LibreOffice's own value-type follows the standard one, and so replaces it here.
            if attributes.get("value-type") == "error":
                area = itertools.product(range(row - repeats, row), range(column - across, column))
                failed |= dict.fromkeys(area, "a failed formula")
        else:
            size += cells * (max(int(attributes.get("c", 1)), 1) if tag == "s" else len(text))
        _check_unpacked(size, source)
    return failures
