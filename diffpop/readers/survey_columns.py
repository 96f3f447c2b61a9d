"""Decide which column of a survey table holds what, and say what could have been missed."""

import itertools
from collections.abc import Iterator, Sequence

from diffpop._errors import InputError
from diffpop.data.surveys import LOSS_SIGNS
from diffpop.readers._times import are_years
from diffpop.readers.cells import has, is_total, words
from diffpop.readers.numbers import are_numbers, counts_up, is_number, mostly_numeric, sizes
from diffpop.readers.roles import Given, Roles
from diffpop.readers.table import Table
from diffpop.readers.vocabularies import POPULATION, SURVEYS, UNCERTAINTY, W, is_plain

_UNCLEAR = ("moved", "lost")


class Columns(Roles):
    """The roles of a survey table's columns. `counts` are all that may hold the counts."""

    def __init__(self, table: Table, time: int, count: str | None, given: Given) -> None:
        super().__init__(table, SURVEYS, given)
        (self.time,) = self.use("time", [time])
        for kind in (kind for kind in UNCERTAINTY if self.used.get(kind, [])[1:]):
            raise InputError(f"Only one column can hold {kind}.")
        self.counts = self.use("count", [] if count is None else [table.find(count)])

    def find_counts(self, covariates: Sequence[str]) -> None:
        table = self.table
        self.used["covariates"] = [table.find(name) for name in covariates]
        self.free = {c: kind for c, kind in self.free.items() if c not in self.used["covariates"]}
        self.free |= dict.fromkeys(self._other_tables(), "aside")
        if "population" not in self.given:
            self.use("population", list(filter(self._holds_names, self.free)))
        if self.counts:
            self._set_aside_what_others_own(self.counts[0], self._candidates())
        self.counts = self.counts or self._candidates()
        if not self.counts:
            fault = f"no column holds counts. There are {table.listing()}. Name one with "
            losses = table.listing(self.seeming(*LOSS_SIGNS, *_UNCLEAR))
            raise table.sheet.lacks(f"{fault}{self.option('count')}.", losses)

    def settle(self) -> None:
        """Take the losses and the counts' errors, or ask what they are."""
        table, used = self.table, self.used
        self.free = {c: kind for c, kind in self.free.items() if c not in self.counts}
        animals = [size for column in self.counts for size in sizes(table.values(column))]
        self._most, self._broken = max(animals, default=0), any(size % 1 for size in animals)
        for column in filter(self._holds_rates, self.seeming(*LOSS_SIGNS, *_UNCLEAR)):
            self.free[column] = "other" if self.free[column] in _UNCLEAR else "unread"
        kinds = {*self.free.values(), *filter(used.get, used)}
        if "introductions" in kinds and "removals" not in kinds | self.given:
            self.free |= dict.fromkeys(self.seeming("moved"), "removals")
        for kind in (*LOSS_SIGNS, "month", "day", *self._measures_of_error()):
            self.take(kind, summed=kind in LOSS_SIGNS)
        if bool(used.get("lower")) != bool(used.get("upper")):
            raise self.error("confidence limits need both a lower and an upper column.")
        lost = [column for kind in LOSS_SIGNS if LOSS_SIGNS[kind] > 0 for column in used[kind]]
        totals = [sum(sizes([row.at(column) for column in lost])) for row in table.rows if lost]
        for column in filter(table.has_numbers, self.seeming(*_UNCLEAR)):
            if not (is_total(table.names[column]) and sizes(table.cells(column)) == totals):
                raise self.error(
                    f"{table.name(column)} may hold removals, mortalities, poached or "
                    f"introductions. Say which, as with {self.option('removals', column)}, or "
                    f"leave it out with {self.option('ignore', column)}.",
                    about=[column],
                )
        deaths, poached = self.take("mortalities"), used["poached"]
        if poached and "mortalities" not in self.given and has("total|all", table.heading(deaths)):
            raise self.error(
                f"{table.name(deaths)} may include the animals in {table.listing(poached)}. If it "
                f"does, leave those out with {self.option('ignore', *poached)}. If not, confirm it "
                f"with {self.option('mortalities', deaths)}.",
                about=[deaths, *poached],
            )
        fault = "is not a year, a season or a date. Write it as 1998, 1998/99 or 1998-12-31."
        table.skip_others(self.time, [*self.counts, *lost, *used["introductions"]], fault)

    def several_counts(self) -> InputError:
        fault = f"the counts may be in any of {self.table.listing(self.counts)}."
        return self.error(f"{fault} Choose with {self.option('count')}.", about=self.counts)

    def is_doubted(self, column: int) -> bool:
        """Whether a column that goes unused could hold losses or additions."""
        kind, cells = self.free[column], self.table.values(column)
        found = [abs(size) for size in sizes(cells) if size]
        if kind in LOSS_SIGNS or kind == "unread":
            return self.used.get(kind) != [] and bool(found or not are_numbers(cells))
        # A note such as `60 sold`, or a column that says what each row's number is of.
        told = [x for x in dict.fromkeys(cells) if not is_number(x) and has(r"\d{1,3}|^\w+$", x)]
        if any(SURVEYS.role(cell) in (*LOSS_SIGNS, *_UNCLEAR) for cell in told[:200]):
            return True
        # Another count is about as large as these, and no loss is always far larger.
        fits = found and (min(found) < self._most * (0.5 if kind == "count" else 2) or self._broken)
        labels = self._numbers_rows(column) or are_years(cells) or self._holds_rates(column)
        return kind in (None, "aside", "some", "count") and bool(fits) and not labels

    def cautions(self) -> Iterator[str]:
        """What the choice of columns could have got wrong."""
        table, heading = self.table, self.table.names[self.counts[0]]
        if doubted := list(filter(self.is_doubted, self.free)):
            yield (
                f"Not used: {table.listing(doubted, len(doubted))}. If such a column holds "
                "mortalities, poached animals, removals or introductions, the results are wrong. "
                f"Say which with {self.option('ROLE', doubted[0])}, or leave it out with "
                f"{self.option('ignore', doubted[0])}."
            )
        for kind in (kind for kind in LOSS_SIGNS if kind not in self.given):
            for column in (c for c in self.used[kind] if not is_plain(table.names[c], heading)):
                advice = f"If that is right, confirm it with {self.option(kind, column)}."
                yield f"{table.name(column)} is read as {kind} of the animals counted. {advice}"
        for other in (n for n in table.sheet.others if SURVEYS.role(n) in (*LOSS_SIGNS, *_UNCLEAR)):
            yield f"Not used: sheet {other!r}. Losses and additions must stand beside the counts."
        kind = None if self.counts[1:] or self.used["count"] else SURVEYS.role(heading)
        origin = f"The counts are from {table.name(self.counts[0])}"
        larger = [c for c in self.seeming(None) if max([0, *sizes(table.values(c))]) > self._most]
        if kind == "count" and larger and not is_plain(heading):
            yield f"{origin}, not {table.listing(larger)}. Choose with {self.option('count')}."
        if kind in ("part", "some"):
            yield f"{origin}, so the results are for those animals alone."
        if kind == "index":
            yield f"{origin}, which is an index and not a number of animals."
        if has(r"thousands?|millions?|hundreds|x 1 ?000|1 ?000 s|000 s?", heading):
            yield f"{origin}, and are read as they are written, not multiplied out."

    def _other_tables(self) -> Iterator[int]:
        """The columns of tables that stand beside this one, each with other times of its own."""
        names, cells, time = self.table.names, self.table.cells, self.time
        keys = [column for column, name in enumerate(names) if name == names[time] != ""]
        for first, end in itertools.pairwise([*keys, len(names)]):
            if cells(first) != cells(time):
                yield from (column for column in range(first, end) if column in self.free)

    def _holds_names(self, column: int) -> bool:
        """Whether a column names populations. `Population` and `Area` often head numbers."""
        table, heading = self.table, self.table.names[column]
        if not (has(POPULATION, heading) and (values := table.values(column))):
            return False
        repeats, kinds = len(set(table.cells(self.time))) < len(table.rows), len(set(values))
        # A herd with another number each year has been counted.
        herd = has("^herd$", heading) and not repeats and kinds > 1
        named = has("id|code|name", heading) or (repeats and 2 * kinds <= len(values))
        return named or not ((self.free[column] or herd) and mostly_numeric(values))

    def _numbers_rows(self, column: int) -> bool:
        labelled = has("^(no|n|nr|num|number|x|i|obs|index|survey)$", self.table.names[column])
        return (labelled or column < self.time) and counts_up(self.table.cells(column))

    def _candidates(self) -> list[int]:
        """The columns that may hold the counts: those headed so, or else any other with numbers."""
        table, names = self.table, self.table.names
        possible = self.seeming("count", None, "part", "some", "index")
        numeric = list(filter(table.has_numbers, possible))
        later = [column for column in numeric if column > self.time or self.free[column]]
        numeric = list(itertools.filterfalse(self._numbers_rows, numeric)) or later
        headed = [column for column in numeric if self.free[column] == "count"]
        unknown = [c for c in numeric if self.free[c] is None and mostly_numeric(table.values(c))]
        # A bare total beside columns of unknown meaning may be the sum of several populations.
        if headed and all(has("^(totals?|sum)$", names[column]) for column in headed):
            return sorted(headed + unknown)
        empty = [c for c in self.free if has("^(count|estimate|abundance)$", names[c])]
        rest = [c for c in numeric if c in unknown or self.free[c] in ("part", "some")]
        index = [column for column in numeric if self.free[column] == "index"]
        index = [column for column in index if not rest or has(W.count, names[column])]
        return headed or empty or sorted(rest + index)

    def _set_aside_what_others_own(self, count: int, others: list[int]) -> None:
        """An error belongs to the counts before it, and a loss to the counts that it names."""
        names = self.table.names
        rivals = [c for c in others if self.free[c] or SURVEYS.role(names[count]) != "count"]
        for column in self.seeming(*UNCERTAINTY):
            if max((each for each in (count, *rivals) if each < column), default=count) != count:
                self.free[column] = "other"
        for column in self.seeming(*LOSS_SIGNS, *_UNCLEAR):
            named = [c for c in (count, *rivals) if has(words(names[c]) or "$^", names[column])]
            if named and count not in named:
                self.free[column] = "aside"

    def _measures_of_error(self) -> Sequence[str]:
        """The most direct measure of the counts' error that the table has."""
        if not self.given.isdisjoint(UNCERTAINTY):
            return ("lower", "upper") if self.used.get("lower") or self.used.get("upper") else ()
        present = {kind for column, kind in self.free.items() if self.table.has_numbers(column)}
        choices = (["se"], ["cv"], ["lower", "upper"], ["interval"])
        return next((kinds for kinds in choices if present.issuperset(kinds)), [])

    def _holds_rates(self, column: int) -> bool:
        """Whether a column holds percentages, or fractions of one animal."""
        cells = self.table.values(column)
        most = max(map(abs, sizes(cells)), default=0)
        below_one = most < 1 and (self._most >= 20 or not self._broken)
        return most > 0 and (below_one or all(str(cell).endswith("%") for cell in cells))
