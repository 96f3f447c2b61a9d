"""A comparison's numbers, laid out for JSON and CSV."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from diffpop.report.output import csv_text
from diffpop.risk import Comparison, Difference, Estimate, Summary
from diffpop.risk.summary import Regions


def alternatives(comparison: Comparison) -> list[dict[str, Any]]:
    """Each summary under its own field names. Times are in steps."""
    entries = []
    for name, summary in comparison.summaries.items():
        times = summary.extinction_times
        parts = ("probability", "censored", "restricted_mean", "median")
        entries.append(
            {"name": name, **vars(summary)}
            | {"extinction_times": {part: getattr(times, part) for part in parts}}
            | {"difference": comparison.differences.get(name)}
        )
    return entries


def summary_csv(comparison: Comparison, regions: list[str]) -> str:
    """A row for each alternative and measure. The region is blank for the whole population."""
    rows = [
        [name, *what, *vars(estimate).values()]
        for name, summary in comparison.summaries.items()
        for *what, estimate in _measures(summary, comparison.differences.get(name), regions)
    ]
    header = ["alternative", "measure", "region", "process", "value", "se", "low_95", "high_95"]
    return csv_text(header, rows)


def time_csv(comparison: Comparison, years: np.ndarray, regions: list[str]) -> str:
    """A row for each alternative, region and time. Removals are those of the step from then."""
    tables = []
    for name, summary in comparison.summaries.items():
        columns = _by_time(summary, summary.levels, ())
        for verb, yields in (("removed", summary.removals), ("added", summary.additions)):
            for process, one in yields.items():
                columns |= _with_error(f"{verb}_{process}", one.by_step)
        tables.append((name, "", columns))
        for index, region in enumerate(regions) if summary.regions else ():
            tables.append((name, region, _by_time(summary.regions, summary.levels, (index,))))
    header = list(dict.fromkeys(column for *_, columns in tables for column in columns))
    rows = (
        [name, region, step, year]
        + [values[step] if step < len(values := columns.get(c, ())) else None for c in header]
        for name, region, columns in tables
        for step, year in enumerate(years)
    )
    return csv_text(["alternative", "region", "step", "year", *header], rows)


def threshold_csv(comparison: Comparison) -> str:
    """The quasi-extinction and terminal risks at each threshold."""
    rows = [
        [name, *row]
        for name, one in comparison.summaries.items()
        for row in zip(
            one.thresholds,
            *_with_error("", one.quasi_extinction).values(),
            *_with_error("", one.terminal).values(),
            strict=True,
        )
    ]
    header = ["quasi_extinction", "quasi_extinction_se", "terminal", "terminal_se"]
    return csv_text(["alternative", "threshold", *header], rows)


def _with_error(name: str, estimate: Estimate) -> dict[str, Any]:
    return {name: estimate.value, f"{name}_se": estimate.se}


def _curves(part: Summary | Regions | Difference) -> dict[str, Estimate]:
    names = ("extinction", "pseudo_extinction", "mean")
    return {name: curve for name in names if (curve := getattr(part, name, None)) is not None}


def _by_time(part: Any, levels: np.ndarray, index: tuple[int, ...]) -> dict[str, Any]:
    columns = {}
    for name, curve in _curves(part).items():
        columns |= _with_error(name, curve[index])
    bands = zip(levels, part.bands.value, strict=True)
    return columns | {f"quantile_{level:g}": band[index] for level, band in bands}


def _measures(summary: Summary, change: Difference | None, regions: list[str]) -> Iterator[Any]:
    for name, curve in _curves(summary).items():
        yield f"{name}_at_end", "", "", curve[-1]
    yield "minimum_abundance", "", "", summary.minimum_abundance
    yield "restricted_mean_steps_to_extinction", "", "", summary.extinction_times.restricted_mean
    for verb, yields in (("removed", summary.removals), ("added", summary.additions)):
        for process, one in yields.items():
            for name in ("total", "total_sd", "step_sd", "empty_steps"):
                yield f"{verb}_{name}", "", process, getattr(one, name)
    for name, curve in _curves(summary.regions).items() if summary.regions else ():
        for index, region in enumerate(regions):
            yield f"{name}_at_end", region, "", curve[index, -1]
    if change is not None:
        for name, curve in _curves(change).items():
            yield f"change_in_{name}_at_end", "", "", curve[-1]
        yield "change_in_mean_at_end", "", "", change.final_abundance
        yield "change_in_minimum_abundance", "", "", change.minimum_abundance
        for process, estimate in change.removals.items():
            yield "change_in_removed_total", "", process, estimate
