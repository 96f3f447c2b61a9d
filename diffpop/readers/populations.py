"""Tell apart the populations of a long table."""

import difflib
from collections.abc import Iterator

from diffpop._options import option
from diffpop.readers.cells import Row, listed, quoted, written
from diffpop.readers.survey_columns import Columns
from diffpop.readers.table import Table, matching


def group_rows(found: Columns) -> dict[str, list[Row]]:
    """The rows of each population. Names that differ only in case are one name."""
    table, columns = found.table, found.used["population"]
    varying = [c for c in columns if len({written(v).casefold() for v in {*table.values(c)}}) > 1]
    if not varying:
        return {" / ".join(written(v) for c in columns for v in table.values(c)[:1]): table.rows}
    groups: dict[str, list[Row]] = {}
    spelling: dict[str, str] = {}
    for row in table.rows:
        parts = [written(row.at(column)) for column in varying]
        if "" in parts:
            blank = varying[parts.index("")]
            raise table.sheet.error(
                f"{table.name(blank)} is blank. Name the population on every row, or, if the "
                f"table has only one, use {found.option('ignore', blank)}.",
                row,
            )
        name = " / ".join(parts)
        groups.setdefault(spelling.setdefault(name.casefold(), name), []).append(row)
    return groups


def misspellings(found: Columns, groups: dict[str, list[Row]], names: list[str]) -> Iterator[str]:
    """Warnings of a few rows under a name like a population's, at times when that has no row."""
    few = [other for other, rows in groups.items() if len(rows) <= 2][:100]
    for name in (name for name in names if few and len(groups[name]) > 2):
        times = {row.at(found.time) for row in groups[name]}
        for other in difflib.get_close_matches(name, few, cutoff=0.8):
            if times.isdisjoint(row.at(found.time) for row in groups[other]):
                yield (
                    f"{found.table.sheet.place(groups[other][0])}: {other!r} is read as another "
                    f"population than {name!r}. If they are one, mend the spelling."
                )


def pick(table: Table, names: list[str], wanted: str | None) -> int:
    """The position of the one population that `wanted` names, in whole or by one of its parts."""
    if names == [""]:
        raise table.sheet.error(f"no column names populations, so there is no {wanted!r}.")
    found = []
    if wanted is not None:
        parts = [i for i, name in enumerate(names) if matching(name.split(" / "), wanted)]
        found = matching(names, wanted) or parts
    if len(found) == 1:
        return found[0]
    fault = "there are several populations"
    fault = fault if wanted is None or found else f"there is no {wanted!r}"
    choices = listed((quoted(names[index]) for index in found or range(len(names))), 40)
    raise table.sheet.error(f"{fault}. Choose one of {choices} with {option('population')}.")
