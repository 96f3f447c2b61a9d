"""Bring in the columns that a scenario names, each row at the step of its year."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from diffpop.scenario._mistakes import Key, ScenarioError, blamed, check_keys, shown
from diffpop.scenario.processes import NONE
from diffpop.scenario.schema import MOST_STEPS

_OPTIONS = ("time", "sheet", "decimal", "encoding")
_OF_CAPTURES = ("history", "animals", "age", "group", "youngest", "groups", "sheet", "encoding")


class Columns:
    """Fills one document. `beside(key, name)` gives a file, and `notes` say how each was read."""

    def __init__(self, document: Any, beside: Callable[[Key, Any], Any], notes: list[str]) -> None:
        run: Any = document["run"] if isinstance(document.get("run"), dict) else {}
        self._first, self._step = run.get("start_year"), run.get("years_per_step", 1)
        self._beside, self._notes, self._series = beside, notes, []

    def filled(self, document: dict[str, Any]) -> dict[str, Any]:
        whole = self._filled((), document)
        series = [whole["fit"]["data"][index][name] for index, name in self._series]
        longest = max(map(len, series), default=0)
        for rows in series:
            rows += [[NONE] * len(rows[0]) if isinstance(rows[0], list) else NONE] * (
                longest - len(rows)
            )
        return whole

    def _filled(self, key: Key, node: Any) -> Any:
        if isinstance(node, list):
            return [self._filled((*key, index), entry) for index, entry in enumerate(node)]
        if not isinstance(node, dict):
            return node
        if key[:2] == ("fit", "data") and len(key) == 3:
            node = self._data(key, node)
        elif key[-1:] in (("schedule",), ("covariate",)) and "file" in node:
            return self._without_gaps(key, node)
        return {name: self._filled((*key, name), value) for name, value in node.items()}

    def _data(self, key: Key, table: dict[str, Any]) -> dict[str, Any]:
        named = {name: x for name, x in table.items() if isinstance(x, dict) and "file" in x}
        if table.get("type") == "Captures" and "values" in named:
            return self._with(key, table, self._captures((*key, "values"), named["values"]))
        table, later = dict(table), int("removed_by" in table)
        for name, given in named.items():
            read = self._read((*key, name), given)
            if table.get("type") == "Broods":
                table[name] = _written(read.values, given)
                if name == "values" and self._first is not None and "time" not in table:
                    table["time"] = self._steps((*key, name), read).tolist()
                continue
            # What is removed in a year is seen at the end of that year's step.
            table[name] = _written(self._by_step((*key, name), read, later), given)
            self._series += [(key[2], name)] * (table.get("type") != "KnownFates")
        return table

    def _with(self, key: Key, table: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
        for name in found.keys() & table.keys() - {"values"}:
            raise ScenarioError((*key, name), "the file gives this too. Keep one of them.")
        return table | found

    def _captures(self, key: Key, given: dict[str, Any]) -> dict[str, Any]:
        from diffpop.readers.captures import read_captures

        check_keys(key, given, ("file", "only_group", *_OF_CAPTURES))
        options = {name: value for name, value in given.items() if name in _OF_CAPTURES}
        with blamed(key):
            read = read_captures(self._beside(key, given["file"]), **options)
            read = read.of_group(given["only_group"]) if "only_group" in given else read
        pooled = [f"The groups {', '.join(read.groups)} are pooled."] * (len(read.groups) > 1)
        self._notes += [f"{given['file']}: {note}" for note in (*read.notes, *pooled)]
        texts = ["".join("." if math.isnan(x) else f"{x:.0f}" for x in row) for row in read.values]
        arrays = {"animals": read.animals, "age": read.age, "lost": read.lost}
        return {"values": texts} | {n: x.astype(int).tolist() for n, x in arrays.items() if x.any()}

    def _read(self, key: Key, given: dict[str, Any]) -> Any:
        from diffpop.readers.columns import read_columns

        check_keys(key, given, ("file", "column", "blank", "sum", *_OPTIONS))
        names: Any = given.get("column")
        names = names if isinstance(names, list) else [names]
        if not (names and all(isinstance(name, str) for name in names)):
            raise ScenarioError((*key, "column"), "give a heading in quotes, or a list of them.")
        if type(blank := given.get("blank", math.nan)) not in (int, float):
            raise ScenarioError((*key, "blank"), f"this must be a number, not {shown(blank)}.")
        options = {name: value for name, value in given.items() if name in _OPTIONS}
        with blamed(key):
            read = read_columns(self._beside(key, given["file"]), names, **options)
        notes = (f"{given['file']}: {note}" for note in read.notes)
        self._notes += [note for note in notes if note not in self._notes]
        if not isinstance(added := given.get("sum", False), bool):
            raise ScenarioError((*key, "sum"), f"this must be true or false, not {shown(added)}.")
        values = np.where(np.isnan(read.values), blank, read.values)
        return read._replace(values=values.sum(1, keepdims=True) if added else values)

    def _steps(self, key: Key, read: Any) -> np.ndarray:
        if (
            not all(type(x) in (int, float) and math.isfinite(x) for x in (self._first, self._step))
            or self._step <= 0
        ):
            fault = (
                f"say which year is time 0, with start_year = {read.time.min():.10g} under [run]."
            )
            raise ScenarioError(key, fault)
        steps = (read.time - self._first) / self._step
        for row, time, step in zip(read.rows, read.time, steps, strict=True):
            if not 0 <= round(step) <= MOST_STEPS or abs(step - round(step)) > 0.01:
                fault = (
                    f"{time:.10g} is not run.start_year, {self._first:.10g}, or whole steps later."
                )
                raise ScenarioError(key, f"{row}: {fault}")
        return steps.round().astype(int)

    def _by_step(self, key: Key, read: Any, later: int = 0) -> np.ndarray:
        steps = self._steps(key, read) + later
        table = np.full((steps.max() + 1, read.values.shape[1]), np.nan)
        for at, (row, step) in enumerate(zip(read.rows, steps, strict=True)):
            if step in steps[:at]:
                raise ScenarioError(key, f"{row}: an earlier row has {read.time[at]:.10g} too.")
            table[step] = read.values[at]
        return table

    def _without_gaps(self, key: Key, given: dict[str, Any]) -> list[Any]:
        """A value for each step, up to the last that the table has."""
        table = self._by_step(key, self._read(key, given))
        table = np.where(np.isnan(table), given.get("blank", np.nan), table)
        whole: Any = ~np.isnan(table).any(1)
        end = len(whole) - int(whole[::-1].argmax())
        for step in np.flatnonzero(~whole[:end])[:1]:
            year = f"{self._first + step * self._step:.10g}"
            raise ScenarioError(
                key, f"there is no value for {year}. If that means none, add blank = 0."
            )
        return _written(table[:end], given)


def _written(table: np.ndarray, given: dict[str, Any]) -> list[Any]:
    rows = [[NONE if math.isnan(x) else x for x in row] for row in table.tolist()]
    return (
        rows
        if isinstance(given["column"], list) and not given.get("sum")
        else [row[0] for row in rows]
    )
