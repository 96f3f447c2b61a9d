"""The sheets of an xlsx, xls or ods workbook.

Calamine reads them, but it sets aside memory for a sheet's whole rectangle, and gives a failed
formula as a blank. So a zipped workbook is first looked through for its size and its failures.
"""

import contextlib
import io
import itertools
import posixpath
import zipfile
from collections.abc import Callable, Iterator
from typing import Any
from xml.parsers import expat

from diffpop._errors import InputError
from diffpop.readers.cells import Row, Sheet, as_cell, check_extent, listed, option, position

MAX_UNPACKED = 50_000_000
MAX_SHEETS = 200
SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_Failures = dict[tuple[int, int], str]


def read_workbook(data: bytes, source: str, sheet: str | int | None) -> list[Sheet]:
    """The sheet asked for, by name or by number from 1, or else every sheet that is not hidden."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with _readable(source):
        parts = _unpack(data, source) if data.startswith(b"PK") else {}
        failures = _check_ods(parts["content.xml"], source) if "content.xml" in parts else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(_repack(parts) if parts else data))
        every = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        if sheet is None:
            names = [each.name for each in every if each.visible == SheetVisibleEnum.Visible]
        else:
            names = [_named([each.name for each in every], sheet, source)]
        if len(names) > MAX_SHEETS:
            raise InputError(f"{source} has more than the limit of {MAX_SHEETS} sheets.")
        if "xl/workbook.xml" in parts:
            failures = _check_xlsx(parts, names, source)
        sheets, cells = [], 0
        for name in names:
            found = book.get_sheet_by_name(name)
            height, width = (last + 1 for last in found.end or (-1, -1))
            check_extent(f"{source}, sheet {name!r}", height, width)
            cells += height * width
            if cells > 3_000_000:
                raise InputError(f"{source} is too large to search. Choose a {option('sheet')}.")
            grid = _grid(found, failures.get(name, {}))
            suffix = f" of sheet {name!r}" if len(every) > 1 else ""
            rows = [Row(f"row {number}{suffix}", row) for number, row in enumerate(grid, 1)]
            others = listed(repr(each.name) for each in every if each.name != name)
            notes = [f"Read sheet {name!r}. Sheets not used: {others}."] if others else []
            sheets.append(Sheet(source, rows, name, notes=notes))
        return sheets


@contextlib.contextmanager
def _readable(source: str) -> Iterator[None]:
    """Report any failure of the zip, XML and workbook parsers as the file's."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise InputError(
            f"{source} cannot be read as a workbook: it may be damaged, locked with a password, "
            "or another kind of file. Save it again as xlsx or CSV."
        ) from error


def _named(names: list[str], sheet: str | int, source: str) -> str:
    wanted = str(sheet).strip().casefold()
    for name in names:
        if name.strip().casefold() == wanted:
            return name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(
        f"{source} has no sheet {sheet!r}. Its sheets, numbered from 1, are "
        f"{listed(map(repr, names))}."
    )


def _grid(found: Any, failures: _Failures) -> list[list[Any]]:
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


def _unpack(data: bytes, source: str) -> dict[str, bytes]:
    """The parts that hold cells and their descriptions, leaving pictures and the like packed."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not {"xl/workbook.xml", "content.xml"}.intersection(archive.namelist()):
            raise InputError(f"{source} is not an xlsx or ods workbook. Save it as one, or as CSV.")
        endings = (".xml", ".rels", "mimetype")
        parts = [part for part in archive.infolist() if part.filename.endswith(endings)]
        _check_unpacked(sum(part.file_size for part in parts), source)
        return {part.filename: archive.open(part).read(part.file_size) for part in parts}


def _repack(parts: dict[str, bytes]) -> bytes:
    """An archive of just the parts that were measured."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return packed.getvalue()


def _check_unpacked(size: int, source: str) -> None:
    if size > MAX_UNPACKED:
        raise InputError(
            f"{source} unpacks to more than the limit of {MAX_UNPACKED / 1e6:g} MB. "
            "Save the table on its own."
        )


def _walk(xml: bytes, visit: Callable[[str, dict[str, str], str], None]) -> None:
    """Call `visit(tag, attributes, text)` as each element ends, and with `<tag` as it starts."""
    parser, opened, text = expat.ParserCreate(), [], []

    def start(tag: str, attributes: dict[str, str]) -> None:
        opened.append({name.rpartition(":")[2]: value for name, value in attributes.items()})
        text.clear()
        visit("<" + tag.rpartition(":")[2], opened[-1], "")

    def end(tag: str) -> None:
        visit(tag.rpartition(":")[2], opened.pop(), "".join(text))
        text.clear()

    def refuse(*_: Any) -> None:
        raise ValueError("A workbook declares no document type.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text.append, refuse
    parser.Parse(xml, True)


def _elements(xml: bytes, wanted: str) -> list[dict[str, str]]:
    found = []
    _walk(xml, lambda tag, attributes, _: found.append(attributes) if tag == wanted else None)
    return found


def _check_xlsx(parts: dict[str, bytes], names: list[str], source: str) -> dict[str, _Failures]:
    """Refuse sheets that are too large, and find the cells whose formula gave no value."""
    lengths: list[int] = []

    def measure(tag: str, _: dict[str, str], text: str) -> None:
        if tag == "<si":
            lengths.append(0)
        elif tag == "t" and lengths:
            lengths[-1] += len(text)

    by_name = {name.lower(): content for name, content in parts.items()}
    _walk(by_name.get("xl/sharedstrings.xml", b"<sst/>"), measure)
    links = _elements(parts["xl/_rels/workbook.xml.rels"], "Relationship")
    targets = {link["Id"]: posixpath.join("/xl", link["Target"]) for link in links}
    failures = {}
    for sheet in _elements(parts["xl/workbook.xml"], "sheet"):
        if sheet["name"] in names:
            scan = _XlsxScan(f"{source}, sheet {sheet['name']!r}", lengths)
            _walk(by_name[posixpath.normpath(targets[sheet["id"]])[1:].lower()], scan.visit)
            failures[sheet["name"]] = scan.failures
    return failures


class _XlsxScan:
    """Follows the cells of one xlsx sheet. `lengths` are those of the workbook's shared texts."""

    def __init__(self, place: str, lengths: list[int]) -> None:
        self.place, self.lengths = place, lengths
        self.row = self.column = -1
        self.height = self.width = self.letters = 0
        self.inside: dict[str, str] = {}
        self.failures: _Failures = {}

    def visit(self, tag: str, attributes: dict[str, str], text: str) -> None:
        if tag == "<row":
            self.row, self.column = int(attributes.get("r", self.row + 2)) - 1, -1
        elif tag == "<c":
            self.row, self.column = position(attributes.get("r", "")) or (self.row, self.column + 1)
            self.inside = {}
        elif tag in ("v", "f", "is"):
            self.inside[tag] = text
        elif tag == "c" and self.inside:
            self.height = max(self.height, self.row + 1)
            self.width = max(self.width, self.column + 1)
            check_extent(self.place, self.height, self.width)
            kind, value = attributes.get("t"), self.inside.get("v")
            if kind == "s" and value:
                self.letters += self.lengths[int(value)]
                _check_unpacked(self.letters, self.place)
            elif kind == "e":
                self.failures[self.row, self.column] = value or "#VALUE!"
            elif "f" in self.inside and not value and kind != "str":
                self.failures[self.row, self.column] = "a formula with no saved value"


def _check_ods(xml: bytes, source: str) -> dict[str, _Failures]:
    """Refuse an ods file whose repeats come to too much, and find the formulas that failed."""
    row = column = width = repeats = cells = size = 0
    name = ""
    failures: dict[str, _Failures] = {}

    def visit(tag: str, attributes: dict[str, str], text: str) -> None:
        nonlocal row, column, width, repeats, cells, size, name
        if tag == "<table":
            row, width, name = 0, 0, attributes.get("name", "")
        elif tag == "<table-row":
            repeats = max(int(attributes.get("number-rows-repeated", 1)), 1)
            row, column = row + repeats, 0
        elif tag in ("<table-cell", "<covered-table-cell"):
            across = max(int(attributes.get("number-columns-repeated", 1)), 1)
            column, cells = column + across, across * repeats
            if any("value" in key or key == "formula" for key in attributes):
                width = max(width, column)
                check_extent(source, row, width)
                size += cells * (10 + len(attributes.get("string-value", "")))
            # LibreOffice's own value-type follows the standard one, and so replaces it here.
            if attributes.get("value-type") == "error":
                places = itertools.product(
                    range(row - repeats, row), range(column - across, column)
                )
                failures.setdefault(name, {}).update(dict.fromkeys(places, "a failed formula"))
        else:
            size += cells * (max(int(attributes.get("c", 1)), 1) if tag == "s" else len(text))
        _check_unpacked(size, source)

    _walk(xml, visit)
    return failures
