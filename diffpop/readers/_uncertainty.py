"""Standard errors of counts, from whatever measure of error a table gives."""

import math
import re
import statistics

from diffpop.readers._headings import is_percentage
from diffpop.readers.cells import Cell, Row, quoted, words
from diffpop.readers.numbers import Numbers, is_missing
from diffpop.readers.table import Table

_RANGE = re.compile(r"[(\[]?([\d., ']+?) ?(?:[-–—;]|to|, ) ?([\d., ']+)[)\]]?")


def standard_errors(
    table: Table, roles: dict[str, list[int]], counts: list[float], numbers: Numbers
) -> tuple[list[float] | None, list[str]]:
    """Each row's standard error, or None if the table gives none, and notes on their origin."""

    def read(row: Row, column: int, cell: Cell | None = None, kind: str = "amount") -> float:
        cell = row.at(column) if cell is None else cell
        cell = cell.removeprefix("±").removeprefix("+/-").strip() if isinstance(cell, str) else cell
        return numbers.read(cell, row, table.name(column), kind)

    if "se" in roles:
        return [read(row, roles["se"][0]) for row in table.rows], []
    pairs = list(zip(table.rows, counts, strict=True))
    if "cv" in roles:
        (column,) = roles["cv"]
        percent, errors = is_percentage(table.names[column]), []
        fractions = [read(row, column, kind="rate") for row in table.rows]
        # A spreadsheet stores a cell that it shows as 12% as 0.12.
        if percent and table.sheet.name and all(not value >= 1 for value in fractions):
            raise _unclear_unit(
                table, column, next(r for r in table.rows if not is_missing(r.at(column)))
            )
        for (row, count), value in zip(pairs, fractions, strict=True):
            marked = str(row.at(column)).endswith("%")
            if value > 2 and not (percent or marked):
                raise _unclear_unit(table, column, row)
            errors.append(count * (value / 100 if percent and not marked else value))
        return errors, [f"Standard errors are the counts times {table.name(column)}."]
    columns = roles.get("interval") or [*roles.get("lower", ()), *roles.get("upper", ())]
    if not columns:
        return None, []
    stated = re.findall(r"\b([5-9]\d)\b(?! \d)", " ; ".join(words(table.names[c]) for c in columns))
    level = int(stated[0]) if stated else 95
    if re.search(r"\b0?5\b(?<!2 5)(?<!7 5)", words(table.names[columns[0]])) and level == 95:
        level = 90  # The limits are headed by their quantiles, 5% and 95%.
    z = statistics.NormalDist().inv_cdf(0.5 + level / 200)
    errors = []
    for row, count in pairs:
        if len(columns) == 2:
            lower, upper = (read(row, column) for column in columns)
        elif limits := _RANGE.fullmatch(str(row.at(columns[0]))[:80]):
            lower, upper = (read(row, columns[0], limit.strip()) for limit in limits.groups())
        else:
            errors.append(read(row, columns[0]) / z)
            continue
        if lower > count or upper < count:
            raise table.sheet.error(
                f"the count, {count:g}, is outside its confidence limits, {lower:g} to {upper:g}. "
                "Mend the row, or leave the limits out with --column se=none "
                "(columns={'se': None} in Python).",
                row,
            )
        # A lower limit that was cut off at zero, or at the count, says nothing of the error.
        half = upper - count if lower in (0, count) else (upper - lower) / 2
        errors.append(math.nan if math.isnan(count) else half / z)
    return errors, [
        f"Standard errors come from {table.listing(columns)}, taken as {level}% normal "
        "confidence limits."
    ]


def _unclear_unit(table: Table, column: int, row: Row) -> Exception:
    return table.sheet.error(
        f"{quoted(row.at(column))} in {table.name(column)} may be a percentage or a fraction. "
        "Head percentages, such as 12, with 'CV %', and fractions, such as 0.12, with 'CV'.",
        row,
    )
