"""The analyses of `diffpop fit` as a page, JSON and CSV. Each analysis is one section."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from diffpop.report.kit import Drawing, Heading, Notes, Part, Report, Warnings
from diffpop.report.output import csv_text
from diffpop.results import Table


@dataclasses.dataclass(frozen=True)
class Section:
    """One analysis, for people and for programs.

    Attributes:
        record: Its entries in the JSON document.
        figures: Functions that draw, each with its caption.
        parameters: Rows of population, method, parameter, estimate, SE, low and high.
        abundance: Rows of population, method, time, count, estimate, low and high.
    """

    title: str
    record: dict[str, Any]
    text: Sequence[str] = ()
    tables: Sequence[Table] = ()
    warnings: Sequence[str] = ()
    figures: Sequence[tuple[Callable[[], Any], str]] = ()
    parameters: Sequence[Sequence[Any]] = ()
    abundance: Sequence[Sequence[Any]] = ()


@dataclasses.dataclass(frozen=True)
class FitReport(Report):
    """`settings` head the JSON document, and `reading_notes` say how the table was read."""

    subtitle: str
    seed: int
    settings: dict[str, Any]
    sections: Sequence[Section]
    reading_notes: Sequence[str]

    FILE_NAMES = ("report.html", "results.json", "parameters.csv", "abundance.csv")

    def document(self) -> dict[str, Any]:
        """Everything, as `results.json` holds it. `warnings` gathers those of every section."""
        records = {name: value for part in self.sections for name, value in part.record.items()}
        cautions = dict.fromkeys(text for part in self.sections for text in part.warnings)
        ending = {"warnings": list(cautions), "seed": self.seed}
        return self.settings | records | ending | {"reading_notes": self.reading_notes}

    def _head(self) -> tuple[str, str, int]:
        return "Population fit", self.subtitle, self.seed

    def _parts(self) -> Iterator[Part]:
        for part in self.sections:
            yield from (Heading(part.title), *part.text, Warnings(part.warnings), *part.tables)
            yield from (Drawing(*figure) for figure in part.figures)
        if self.reading_notes:
            yield from (Heading("How the table was read"), Notes(self.reading_notes))

    _printed = _parts

    def _attachments(self) -> Iterator[str]:
        whose, interval = ["population", "method"], ["low", "high"]
        rows = [row for part in self.sections for row in part.parameters]
        yield csv_text([*whose, "parameter", "estimate", "se", *interval], rows)
        rows = [row for part in self.sections for row in part.abundance]
        yield csv_text([*whose, "time", "count", "estimate", *interval], rows)
