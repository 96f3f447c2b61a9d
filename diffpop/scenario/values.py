"""The ways in which a scenario writes a number: plain, by region or sex, or changing with time."""

from typing import Any

import numpy as np

from diffpop._parameters import Regression, Schedule
from diffpop.scenario._mistakes import Key, ScenarioError, blamed, check_keys, shown
from diffpop.scenario.schema import MOST_NUMBERS

# The number of axes that follow each of these, of (region, sex, class).
_AXES = {"by_region": 2, "by_sex": 1}
_REGRESSION = ("baseline", "slope", "covariate", "link")


def parameter_value(key: Key, given: Any, steps: int) -> np.ndarray | Schedule | Regression:
    """A parameter, which may change with time."""
    if not isinstance(given, dict):
        return array(key, given)
    check_keys(key, given, ("schedule", "repeat", "trend", *_AXES, *_REGRESSION))
    if not given.keys().isdisjoint(_REGRESSION):
        return _regression(key, given, steps)
    if "schedule" in given:
        check_keys(key, given, ("schedule", "repeat"))
        at, repeat = (*key, "schedule"), given.get("repeat", False)
        return _schedule(at, given["schedule"], (*key, "repeat"), repeat, steps)
    if "trend" in given:
        check_keys(key, given, ("trend",))
        ends = _stack((*key, "trend"), given["trend"])
        if len(ends) != 2:
            raise ScenarioError((*key, "trend"), "give the values in the first and the last step.")
        if ends[0].size * steps > MOST_NUMBERS:
            raise ScenarioError((*key, "trend"), f"this makes more than {MOST_NUMBERS:,} values.")
        return Schedule(np.linspace(ends[0], ends[1], steps))
    return array(key, given)


def array(key: Key, given: Any) -> np.ndarray:
    """A number, a list of them to any depth, or a table of one value for each region or sex."""
    if isinstance(given, list):
        return _stack(key, given)
    if isinstance(given, dict):
        check_keys(key, given, _AXES)
        if len(given) != 1:
            raise ScenarioError(key, "give by_region or by_sex. One may go inside the other.")
        ((axis, entries),) = given.items()
        values = _stack((*key, axis), entries)
        if (missing := _AXES[axis] - (values.ndim - 1)) < 0:
            raise ScenarioError((*key, axis), f"each entry has too many axes: {values.shape[1:]}.")
        return values.reshape((len(values),) + (1,) * missing + values.shape[1:])
    if isinstance(given, bool) or not isinstance(given, int | float) or not np.isfinite(given):
        hint = (
            " Write it without quotes. Sums are not worked out." if isinstance(given, str) else ""
        )
        raise ScenarioError(key, f"this must be a finite number, not {shown(given)}.{hint}")
    return np.array(given, np.float64)


def written(value: Any) -> Any:
    """What `parameter_value` would read back as `value`."""
    if isinstance(value, Regression):
        parts = {name: written(getattr(value, name)) for name in _REGRESSION[:3]}
        return parts | {"link": value.link} | ({"repeat": True} if value.repeat else {})
    if isinstance(value, Schedule):
        return {"schedule": written(value.values)} | ({"repeat": True} if value.repeat else {})
    return np.asarray(value, np.float64).tolist()


def _regression(key: Key, given: dict[str, Any], steps: int) -> Regression:
    check_keys(key, given, (*_REGRESSION, "repeat"))
    for name in (name for name in _REGRESSION if name not in given):
        raise ScenarioError((*key, name), "a value that follows a covariate needs this key.")
    baseline, slope = (array((*key, name), given[name]) for name in _REGRESSION[:2])
    at = (*key, "covariate")
    rows = _schedule(at, given["covariate"], (*key, "repeat"), given.get("repeat", False), steps)
    with blamed(key, _REGRESSION):
        return Regression(baseline, slope, rows.values, given["link"], rows.repeat)


def _schedule(key: Key, entries: Any, repeat_key: Key, repeat: Any, steps: int) -> Schedule:
    if not isinstance(repeat, bool):
        raise ScenarioError(repeat_key, f"this must be true or false, not {shown(repeat)}.")
    values = _stack(key, entries)
    if len(values) < steps and not repeat:
        fault = f"it has {len(values)} steps, but the run has {steps}. Add more, or repeat = true."
        raise ScenarioError(key, fault)
    return Schedule(values, repeat)


def _stack(key: Key, entries: Any) -> np.ndarray:
    if not isinstance(entries, list) or not entries:
        raise ScenarioError(key, f"this must be a list of values, not {shown(entries)}.")
    if all(type(entry) in (int, float) for entry in entries) and np.isfinite(entries).all():
        return np.array(entries, np.float64)
    rows = [array((*key, index), entry) for index, entry in enumerate(entries)]
    for index, row in enumerate(rows):
        if row.shape != rows[0].shape:
            fault = f"this entry has shape {row.shape}, but the first has {rows[0].shape}."
            raise ScenarioError((*key, index), fault)
    return np.stack(rows)
