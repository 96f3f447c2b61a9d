"""Lines of text as rows of cells, whatever parts them."""

import csv
import io
import itertools
import re

from diffpop._errors import InputError
from diffpop.readers._times import are_years, time_readings
from diffpop.readers.cells import MAX_CELLS, Row, Sheet, check_extent, trimmed
from diffpop.readers.numbers import counts_up, is_number

# In order of preference. Two spaces stand for a run of two or more, and one for any run.
_DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
_SAMPLE = 100


def split_text(text: str, source: str) -> Sheet:
    """A text file as a sheet, with one row for each line or quoted group of lines."""
    if re.match(r"\s*(<[?!a-zA-Z]|\{\s*[\"\\]|\[\s*[\[{]|%PDF)", text):
        raise InputError(
            f"{source} is a web page, a document or JSON, not a table. Save it as CSV or xlsx."
        )
    if text.strip() and not re.search(r"\d", text):
        raise InputError(f"{source} has no numbers in it.")
    check_extent(source, text.count("\n"), 1, MAX_CELLS)
    # A lone quotation mark in a comment would swallow the lines after it.
    lines = [
        line.replace('"', "")
        if line.lstrip().startswith(("#", "//")) and line.count('"') % 2
        else line
        for line in text.split("\n")
    ]
    if declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        sample = [line[:20_000] for line in lines if re.search(r"\d", line)]
        sample = [line for line in sample if not line.lstrip().startswith("#")] or sample
        sample = sample[:: 1 + len(sample) // _SAMPLE]
        delimiter = max(_DELIMITERS, key=lambda mark: sum(_digits(line, mark) for line in sample))
    marks = len(re.findall(r"\s+", text)) if delimiter[0] == " " else text.count(delimiter)
    if marks > MAX_CELLS:
        raise InputError(f"{source} has more than the limit of {MAX_CELLS:,} cells.")
    if delimiter[0] == " ":
        records, delimiter = list(enumerate(_spaced(lines, delimiter), 1)), " "
    else:
        records = _separated(lines, delimiter, source)
    _add_corner(records, lines, delimiter)
    width = max((len(cells) for _, cells in records), default=0)
    check_extent(source, len(records), width, MAX_CELLS)
    rows = [Row(f"line {line}", list(map(trimmed, cells))) for line, cells in records]
    return Sheet(source, rows, delimiter=delimiter)


def _add_corner(records: list[tuple[int, list[str]]], lines: list[str], delimiter: str) -> None:
    """Put a blank heading over row names, for which R writes none."""
    rows = [(line, cells) for line, cells in records if any(cells) and cells[0][:1] != "#"]
    if len(rows) < 3 or any(map(is_number, rows[0][1])):
        return
    (_, header), *body = rows
    if any(len(cells) != len(header) + 1 for _, cells in body) or not any(c[-1] for _, c in body):
        return
    names = [cells[0] for _, cells in body]
    numbered = counts_up(names) and (delimiter != "," or are_years([c[1] for _, c in body]))
    quoted = all(re.match(r'"[^"]*"', lines[line - 1]) for line, _ in body)
    if header[0] and (numbered or quoted or sorted(names) == sorted(header)):
        header.insert(0, "")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == "  ":
        return [cell.strip('"') for cell in re.split(r"[ \t]{2,}|\t", line.strip())]
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', line)]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _digits(line: str, delimiter: str) -> int:
    """How many of a line's digits a delimiter leaves in cells that are whole values."""
    cells = [trimmed(cell) for cell in _split(line, delimiter)]
    values = [cell for cell in cells if is_number(cell) or time_readings(cell)]
    return sum(map(str.isdigit, "".join(map(str, values)))) if len(cells) > 1 else 0


def _separated(lines: list[str], delimiter: str, source: str) -> list[tuple[int, list[str]]]:
    """Each record of a CSV file, with the line on which it starts."""
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    mark = re.escape(delimiter)
    swallowed = re.compile(rf"\n([^\n{mark}]*{mark}){{0,3}} *\d[\d./-]* *{mark}")
    records, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(swallowed.search(cell) for cell in cells):
                raise InputError(f"{source}: line {line}: a quotation mark is not closed.")
            records.append((line, cells))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}: line {line}: a cell is too long, or a quotation mark is not closed."
        ) from None
    return records


def _spaced(lines: list[str], delimiter: str) -> list[list[str]]:
    """Cells parted by spaces. Where some are blank, their place must show in the layout."""
    rows = [_split(line, delimiter) for line in lines]
    data = [
        index
        for index, cells in enumerate(rows)
        if cells and not cells[0].startswith("#") and 2 * sum(map(is_number, cells)) >= len(cells)
    ]
    above = [index for index in range(data[0] if data else 0) if re.search(r"\w", lines[index])]
    if not above:
        return rows
    block = [above[-1], *data]
    if len({len(rows[index]) for index in block}) == 1:
        return rows
    text = [lines[index] for index in block]
    single = [next(csv.reader([line[:100_000]], delimiter=" ")) for line in text]
    widest = max(len(rows[index]) for index in data)
    for cells in (single, _aligned(text), [_split(line, " ") for line in text]):
        even = len({len(row) for row in cells}) == 1 and len(cells[0]) >= widest
        if even and all(cells[0]) and all(any(map(is_number, row)) for row in cells[1:]):
            for index, row in zip(block, cells, strict=True):
                rows[index] = row
            break
    return rows


def _aligned(lines: list[str]) -> list[list[str]]:
    """Cells cut at the gutters that run down through every line."""
    lines = [line.expandtabs()[:2000] for line in lines]
    columns = itertools.zip_longest(*lines, fillvalue=" ")
    ink = "".join(" " if set(column) == {" "} else "x" for column in columns)
    spans = [found.span() for found in re.finditer("x+", ink)]
    return [[line[start:end].strip() for start, end in spans] for line in lines]
