"""Simulated alternatives as sentences, tables, a page, JSON and CSV."""

import dataclasses
import json
from typing import Any

import numpy as np

from diffpop.report import _simulation_data as data
from diffpop.report._output import json_text
from diffpop.report._page import number, percent, render
from diffpop.report.matrix import Table
from diffpop.risk import Comparison, Estimate, PseudoExtinction

FILE_NAMES = (
    "report.html",
    "results.json",
    "summary.csv",
    "by_time.csv",
    "by_threshold.csv",
    "scenario_as_run.toml",
)

_RUNAWAY = 10
_MOST_REGION_FIGURES = 6


@dataclasses.dataclass(frozen=True, eq=False)
class SimulationReport:
    """The results of a scenario. The numbers are in `comparison`."""

    title: str
    description: str
    comparison: Comparison
    run: dict[str, Any]
    regions: list[str] | None
    criterion: PseudoExtinction | None
    descriptions: dict[str, str]
    processes: dict[str, dict[str, dict[str, Any]]]
    scenario_text: str
    reading_notes: tuple[str, ...]

    @property
    def years(self) -> np.ndarray:
        """The year of each time."""
        run = self.run
        return run["start_year"] + run["years_per_step"] * np.arange(run["steps"] + 1)

    @property
    def region_names(self) -> list[str]:
        regions = self.comparison.summaries[self.comparison.baseline].regions
        count = 0 if regions is None else len(regions.mean.value)
        return (self.regions or [f"Region {index}" for index in range(count)])[:count]

    def answer(self) -> list[str]:
        """The risk under each alternative, in a sentence."""
        risks = [
            f"{name}, {_chance(summary.extinction[-1])}"
            for name, summary in self.comparison.summaries.items()
        ]
        span = number(self.years[-1] - self.years[0])
        return [f"The chance of {self._event} within {span} years: {'; '.join(risks)}."]

    def warnings(self) -> list[str]:
        """What could make the numbers misleading."""
        summaries, found = self.comparison.summaries, []

        def warn(names: list[str], text: str) -> None:
            found.extend([f"{', '.join(names)}: {text}"] if names else [])

        warn(
            [name for name, one in summaries.items() if not one.mean.se.any()],
            "every replicate is the same, so this is one projection and says nothing of risk.",
        )
        warn(
            [name for name, one in summaries.items() if one.extinction.value[0] > 0],
            "the population starts at or below the threshold, so it counts as fallen at once.",
        )
        warn(
            [
                name
                for name, one in summaries.items()
                if one.pseudo_extinction is not None and one.pseudo_extinction.value[0] > 0
            ],
            "the population is pseudo-extinct from the start.",
        )
        warn(
            [
                name
                for name, one in summaries.items()
                if _still_growing(one.mean.value) and one.mean.value[0] > 0
            ],
            f"the mean grows more than {_RUNAWAY}-fold and is still rising. If the habitat cannot "
            "hold so many, the model needs a limit.",
        )
        warn(
            [
                name
                for name, one in summaries.items()
                if one.threshold == 0 == one.extinction.value[-1]
                and np.any((one.bands.value[0] > 0) & (one.bands.value[0] < 1))
            ],
            "abundance is continuous and falls below one animal without reaching 0, which hides "
            "the risk of extinction. Set a threshold under [risk].",
        )
        if not self.run["demographic"]:
            found.append(
                "The luck of individuals is left out, which understates small populations' risk."
            )
        return found

    def tables(self) -> dict[str, Table]:
        """The main results, for people."""
        tables = {"risk": self._risks(), "differences": self._differences()}
        tables |= {"removals": self._removals(), "regions": self._regions()}
        return {name: table for name, table in tables.items() if table.rows}

    def notes(self) -> list[str]:
        """How to read the numbers."""
        notes = [
            f"Each alternative was run {self.run['replicates']:,} times with seed "
            f"{self.run['seed']}. ± is one standard error of simulation. It leaves out doubt about "
            "the model and its rates, which is usually far larger."
        ]
        if self.criterion is not None:
            who = {"females": "adult females", "males": "adult males", "adults": "adults in all"}
            levels = [
                f"{float(level):g} or fewer {text}" if level else f"no {text}"
                for name, text in who.items()
                if (level := getattr(self.criterion, name)) is not None
            ]
            notes.append(f"Pseudo-extinction is ever having {', or '.join(levels)}.")
        return [*notes, *self.reading_notes]

    def document(self) -> dict[str, Any]:
        """Everything, for JSON."""
        return {
            "title": self.title,
            **self.run,
            "years": self.years,
            "regions": self.region_names,
            "baseline": self.comparison.baseline,
            "warnings": self.warnings(),
            "alternatives": data.alternatives(self.comparison),
        }

    def page(self) -> str:
        """The report, as one HTML page that needs no other file."""
        return render(
            "simulation.html",
            title=self.title,
            subtitle=self.description,
            seed=self.run["seed"],
            report=self,
            tables=self.tables(),
            figures=self._figures(),
            models=self._models(),
        )

    def files(self) -> dict[str, str]:
        """The content of each of `FILE_NAMES`."""
        contents = (
            self.page(),
            json_text(self.document()),
            data.summary_csv(self.comparison, self.region_names),
            data.time_csv(self.comparison, self.years, self.region_names),
            data.threshold_csv(self.comparison),
            self.scenario_text,
        )
        return dict(zip(FILE_NAMES, contents, strict=True))

    @property
    def _event(self) -> str:
        threshold = self.comparison.summaries[self.comparison.baseline].threshold
        return f"falling to {number(threshold)} or fewer" if threshold else "extinction"

    def _risks(self) -> Table:
        pseudo = self.criterion is not None
        header = ["Alternative", self._event.capitalize(), *["Pseudo-extinction"] * pseudo]
        header += ["Median years to it" if not pseudo else f"Median years to {self._event}"]
        header += ["Expected minimum", "Mean at end", "95% of runs end within"]
        rows = []
        for name, one in self.comparison.summaries.items():
            median = min(one.extinction_times.median.value, one.steps) * self.run["years_per_step"]
            over = "over " * bool(np.isinf(one.extinction_times.median.value))
            chances = [risk[-1] for risk in (one.extinction, one.pseudo_extinction) if risk]
            ends = " to ".join(map(number, one.bands.value[[0, -1], -1]))
            amounts = map(_amount, (one.minimum_abundance, one.mean[-1]))
            rows.append([name, *map(_chance, chances), over + number(median), *amounts, ends])
        return Table("Risk and abundance", header, rows)

    def _differences(self) -> Table:
        header = ["Alternative", f"{self._event.capitalize()} (points)"]
        header += ["Pseudo-extinction (points)"] * (self.criterion is not None)
        rows = [
            [name]
            + [_amount(r[-1], 100, "+") for r in (one.extinction, one.pseudo_extinction) if r]
            + [_amount(amount, 1, "+") for amount in (one.minimum_abundance, one.final_abundance)]
            for name, one in self.comparison.differences.items()
        ]
        title = f"Change from {self.comparison.baseline}, on the same random numbers"
        return Table(title, [*header, "Expected minimum", "Mean at end"], rows)

    def _removals(self) -> Table:
        header = ["Alternative", "Process", "Mean total", "SD between runs", "SD between steps"]
        rows = [
            [
                name,
                f"{process} ({verb})",
                *map(_amount, (one.total, one.total_sd, one.step_sd)),
                percent(one.empty_steps.value),
            ]
            for name, summary in self.comparison.summaries.items()
            for verb, yields in (("taken", summary.removals), ("added", summary.additions))
            for process, one in yields.items()
        ]
        return Table("Animals taken and added", [*header, "Steps with none"], rows, (0, 1))

    def _regions(self) -> Table:
        header = ["Alternative", "Region", self._event.capitalize()]
        header += ["Pseudo-extinction"] * (self.criterion is not None)
        rows = [
            [name, region]
            + [_chance(risk[index, -1]) for risk in (one.extinction, one.pseudo_extinction) if risk]
            + [_amount(one.mean[index, -1])]
            for name, summary in self.comparison.summaries.items()
            if (one := summary.regions)
            for index, region in enumerate(self.region_names)
        ]
        title = "Each region on its own, where a fall counts even if the region is settled again"
        return Table(title, [*header, "Mean at end"], rows, (0, 1))

    def _figures(self) -> dict[str, Any]:
        from diffpop.plot import risk

        results, time = self.comparison, self.years
        summaries = results.summaries
        figures: dict[str, Any] = {
            "extinction": risk.extinction(results, time=time),
            "quasi_extinction": risk.quasi_extinction(results),
            "terminal": risk.terminal_risk(results),
            "trajectories": risk.trajectories(results, time),
            "minimum": risk.minimum_abundance(results),
            "regions": {
                name: risk.regions(one, self.region_names, time)
                for name, one in list(summaries.items())[:_MOST_REGION_FIGURES]
                if one.regions
            },
        }
        if any(one.extinction.value[-1] for one in summaries.values()):
            figures["times"] = risk.extinction_times(results, time=time)
            if results.differences:
                figures["differences"] = risk.risk_differences(results, time)
        if self.criterion is not None:
            figures["pseudo"] = risk.pseudo_extinction(results, time)
        if any(one.removals for one in summaries.values()):
            figures["removals"] = risk.removals(results, time)
            figures["yield"] = risk.yield_variability(results)
        return figures

    def _models(self) -> dict[str, list[list[str]]]:
        """The processes of each alternative in order, with their values where they are new."""
        base = self.processes[self.comparison.baseline]

        def values(name: str, process: str, table: dict[str, Any]) -> str:
            old = {} if name == self.comparison.baseline else base.get(process, {})
            merged = old.get("type") == table["type"] and old.keys() <= table.keys()
            new = {
                k: v for k, v in table.items() if k != "type" and not (merged and old.get(k) == v)
            }
            text = [f"{key} = {_short(value)}" for key, value in new.items()]
            rest = f"{'the rest ' * bool(text)}as in {self.comparison.baseline}"
            return "; ".join([*text, rest] if merged and len(new) < len(table) - 1 else text)

        return {
            name: [[key, table["type"], values(name, key, table)] for key, table in tables.items()]
            for name, tables in self.processes.items()
        }


def _still_growing(mean: np.ndarray) -> bool:
    return mean[-1] > _RUNAWAY * mean[0] and mean[-1] > 1.1 * mean[3 * (len(mean) - 1) // 4]


def _short(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 200 else f"{text[:200]}…"


def _chance(risk: Estimate) -> str:
    """A chance with its error. One that was never seen is a bound, and not a zero."""
    if risk.value in (0, 1):
        bound = np.ceil(1e4 * (risk.high - risk.low)) / 1e4
        return f"over {1 - bound:.2%}" if risk.value else f"under {bound:.2%}"
    decimals = int(np.clip(-np.floor(np.log10(100 * risk.se)), 1, 6))
    return f"{risk.value:.{decimals}%} ± {100 * risk.se:.{decimals}f}"


def _amount(estimate: Estimate, scale: float = 1, sign: str = "") -> str:
    """A value to the place of the first figure of its error."""
    value, se = scale * float(estimate.value), scale * float(estimate.se)
    if abs(value) >= 1e12:
        return f"{value:{sign}.3g} ± {se:.1g}"
    if not se > 1e-9 * abs(value):
        return sign * (value > 0) + number(value)
    decimals = int(np.clip(-np.floor(np.log10(se)), 0, 6))
    return f"{value:{sign},.{decimals}f} ± {se:,.{decimals}f}"
