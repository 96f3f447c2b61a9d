"""Give each column of a table its role, from the options, its heading and its contents."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from diffpop._errors import InputError, check_choice
from diffpop._options import option
from diffpop.readers.cells import Cell, has
from diffpop.readers.table import Table

Given: TypeAlias = Mapping[str, str | Sequence[str] | None] | None


class Term(NamedTuple):
    """A heading has this role if it `has` the `pattern` and `also`, but not `unless`.

    Any values under it must pass `holds`. A `weak` term gives way to another of its role.
    """

    role: str | None
    pattern: str
    also: str = ""
    unless: str = ""
    holds: Callable[[list[Cell]], bool] = bool
    weak: bool = False


class Vocabulary:
    """The terms of one kind of table, of which the first that fits counts.

    The roles `offered` can be given by an option, which `ask(role, headings)` spells.
    """

    def __init__(self, *terms: Term, offered: Sequence[str] = (), ask: Any = None) -> None:
        self.offered = offered
        self.ask = ask or (lambda role, names: option("columns", {role: names}, flag=False))

        @functools.lru_cache(maxsize=4096)
        def worded(heading: Cell) -> list[Term]:
            found = [t for t in terms if has(t.pattern, heading) and has(t.also or ".*", heading)]
            return [term for term in found if not (term.unless and has(term.unless, heading))]

        self._worded = worded

    def term(self, heading: Cell, values: list[Cell] | None = None) -> Term:
        terms = self._worded(heading) if re.search(r"[^\d.]", str(heading)) else []
        return next((term for term in terms if not values or term.holds(values)), Term(None, ""))

    def role(self, heading: Cell, values: list[Cell] | None = None) -> str | None:
        """What a heading over these values stands for, or None if that is not known."""
        return self.term(heading, values).role


def headings_of(given: Any) -> dict[str, list[Any]]:
    """The argument `columns`, with a list for each role."""
    if not isinstance(given, Mapping | None):
        raise InputError("columns must map roles to headings, such as {'ignore': 'Notes'}.")
    pairs = (given or {}).items()
    return {r: [n] if isinstance(n, str | int) else [*(() if n is None else n)] for r, n in pairs}


class Roles:
    """The columns of a table, as they are given their roles.

    Attributes:
        used: The columns of each role so far. An option settled the roles in `given`.
        free: What each of the other columns seems to hold.
    """

    def __init__(self, table: Table, vocabulary: Vocabulary, given: Given) -> None:
        self.table, self.ask, self.error = table, vocabulary.ask, table.sheet.error
        terms = {c: vocabulary.term(table.names[c], table.values(c)) for c in table.filled()}
        strong = {term.role for term in terms.values() if not term.weak}
        yields = {c for c, term in terms.items() if term.weak and term.role in strong}
        self.free = {c: "other" if c in yields else term.role for c, term in terms.items()}
        self.used: dict[str, list[int]] = {}
        for role, names in headings_of(given).items():
            check_choice("A column's role", role, vocabulary.offered)
            self.use(role, [table.find(name) for name in names])
        self.given, self._filled = set(self.used), list(terms)

    def use(self, role: str, columns: list[int]) -> list[int]:
        for column in columns:
            if columns.count(column) > 1 or any(column in used for used in self.used.values()):
                raise self.error(f"{self.table.name(column)} cannot hold two things.")
            self.free.pop(column, None)
        self.used[role] = columns
        return columns

    def seeming(self, *roles: str | None) -> list[int]:
        """The free columns that seem to have one of these roles."""
        return [column for column, role in self.free.items() if role in roles]

    def take(self, role: str, summed: bool = False) -> int:
        """The column that was given a role, or else the one that seems to have it, or else -1."""
        if role not in self.used:
            found = list(filter(self.table.values, self.seeming(role))) or self.seeming(role)[:1]
            if len(found) > 1:
                raise self.question(role, found, summed)
            self.use(role, found)
        return [*self.used[role], -1][0]

    def question(self, role: str, columns: list[int], summed: bool = False) -> InputError:
        """The error for several columns that may have one role."""
        advice = f"Choose one, as with {self.option(role, columns[0])}."
        if summed:
            advice = f"To add them up, use {self.option(role, *columns)}. If one of them is the "
            advice += "total of the others, choose that one alone."
        fault = f"{role} may be in any of {self.table.listing(columns)}."
        return self.error(f"{fault} {advice}", about=columns)

    def option(self, role: str, *columns: int) -> str:
        """The option that would give these columns a role."""
        names = [self.table.key(column) for column in columns]
        return self.ask(role, names[0] if len(names) == 1 else names or None)

    def notes(self, **first: list[int]) -> list[str]:
        """Which columns were used for what, and which were not. `first` lead, and overrule."""
        used = {r: found for r, found in (first | self.used | first).items() if r != "ignore"}
        sources = (f"{role} from {self.table.listing(used[role])}" for role in used if used[role])
        unused = self.table.listing(sorted(set(self._filled).difference(*used.values())))
        others = [f"Columns not used: {unused}."] * bool(unused)
        return [f"Columns used: {'; '.join(sources)}.", *others]
