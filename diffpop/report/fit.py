"""The analyses of `diffpop fit` as a page, JSON and CSV. Each analysis is one section."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from diffpop.report._output import csv_text, json_text
from diffpop.report._page import render
from diffpop.report.matrix import Table

FILE_NAMES = ("report.html", "results.json", "parameters.csv", "abundance.csv")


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
class FitReport:
    """`settings` head the JSON document, and `notes` say how the table was read."""

    subtitle: str
    seed: int
    settings: dict[str, Any]
    sections: Sequence[Section]
    notes: Sequence[str]

    def document(self) -> dict[str, Any]:
        """Everything, as `results.json` holds it. `warnings` gathers those of every section."""
        records = {name: value for part in self.sections for name, value in part.record.items()}
        cautions = dict.fromkeys(text for part in self.sections for text in part.warnings)
        ending = {"warnings": list(cautions), "seed": self.seed, "reading_notes": self.notes}
        return self.settings | records | ending

    def files(self) -> dict[str, str]:
        """The contents of the result files, by name."""
        whose, interval = ["population", "method"], ["low", "high"]
        page = render(
            "fit.html", title="Population fit", subtitle=self.subtitle, seed=self.seed, report=self
        )
        contents = (
            page,
            json_text(self.document()),
            csv_text(
                [*whose, "parameter", "estimate", "se", *interval],
                [row for part in self.sections for row in part.parameters],
            ),
            csv_text(
                [*whose, "time", "count", "estimate", *interval],
                [row for part in self.sections for row in part.abundance],
            ),
        )
        return dict(zip(FILE_NAMES, contents, strict=True))
