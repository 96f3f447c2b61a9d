"""Read a survey table."""

import csv
from pathlib import Path
from typing import Any

from diffpop.data.surveys import LOSS_SIGNS, Surveys


def read_surveys(
    path: Any,
    time: str | None = None,
    count: str | None = None,
    sheet: str | None = None,
    survey_at: float = 0.5,
) -> Surveys:
    """Read a comma-separated table of counts."""
    with Path(path).open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))

    def column(name: str) -> Any:
        return [float(row[name] or "nan") for row in rows]

    others = {name: column(name) for name in ("se", *LOSS_SIGNS) if name in rows[0]}
    return Surveys(
        column(time or "year"),
        column(count or "count"),
        survey_at=survey_at,
        source=Path(path).name,
        labels=[f"line {row + 2}" for row in range(len(rows))],
        **others,
    )
