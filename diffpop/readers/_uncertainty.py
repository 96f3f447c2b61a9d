"""Standard errors of counts, from whatever measure of error a table gives."""

import math
import re
import statistics

from diffpop._options import option
from diffpop.readers.cells import Cell, Row, has, quoted, words
from diffpop.readers.numbers import Numbers
from diffpop.readers.table import Table
from diffpop.readers.vocabularies import W

_RANGE = re.compile(r"[(\[]?([\d., ']+?) ?(?:[-–—;]|to|, ) ?([\d., ']+)[)\]]?")


def standard_errors(
    table: Table, roles: dict[str, list[int]], pairs: list[tuple[Row, float]], numbers: Numbers
) -> tuple[list[float] | None, list[str]]:
    """The standard error of each row's count, or None if there are none, and their origin."""

    def read(row: Row, column: int, cell: Cell | None = None, kind: str = "amount") -> float:
        cell = row.at(column) if cell is None else cell
        cell = cell.removeprefix("±").removeprefix("+/-").strip() if isinstance(cell, str) else cell
        return numbers.read(cell, row, table.name(column), kind)

    for column in roles.get("se", ()):
        return [read(row, column) for row, _ in pairs], []
    for column in roles.get("cv", ()):
        percent, errors = has(W.percent, table.names[column]), []
        fractions = [read(row, column, kind="rate") for row, _ in pairs]
        # A spreadsheet stores a cell that it shows as 12% as 0.12.
        stored = percent and table.sheet.name and not any(value >= 1 for value in fractions)
        for (row, count), value in zip(pairs, fractions, strict=True):
            marked = str(row.at(column)).endswith("%")
            if (stored and value < 1) or (value > 2 and not (percent or marked)):
                raise table.sheet.error(
                    f"{quoted(row.at(column))} in {table.name(column)} may be a percentage or a "
                    "fraction. Head one such as 12 with 'CV %', and one such as 0.12 with 'CV'.",
                    row,
                )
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
                f"Mend the row, or leave the limits out with {option('columns', {'se': None})}.",
                row,
            )
        # A lower limit that was cut off at zero, or at the count, says nothing of the error.
        half = upper - count if lower in (0, count) else (upper - lower) / 2
        errors.append(math.nan if math.isnan(count) else half / z)
    origin = f"{table.listing(columns)}, taken as {level}% normal confidence limits"
    return errors, [f"Standard errors come from {origin}."]
