"""The model, the start and the data that a `[fit]` table describes."""

import dataclasses
import inspect
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import diffpop as dp
from diffpop._errors import InputError
from diffpop.policy.intervention import AXES, SEXES
from diffpop.scenario._mistakes import Key, ScenarioError, blamed, check_keys, shown, unknown
from diffpop.scenario.alternatives import Plan, _changed, _named
from diffpop.scenario.processes import NONE, _defaults
from diffpop.scenario.schema import Document, Fit
from diffpop.scenario.values import array, parameter_value
from diffpop.simulation import Model, State

KEY = ("fit",)
SERIES = ("Normal", "LogNormal", "Poisson", "NegativeBinomial", "Binomial", "Exact", "Composition")
STUDIES = ("Captures", "KnownFates", "Broods")
_SELECTING = ("regions", "sex", "classes", "by", "removed_by")


class Inputs(NamedTuple):
    """The arguments of `fit_model` and `sample_model`."""

    model: Model
    initial: Any
    data: dict[str, Any]
    free: list[str]
    priors: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Selection:
    """The `of` of a series: sums of chosen animals, or of those that a process removed.

    For each axis, `groups` has the indices that each column adds up. None is one column of all.
    """

    groups: tuple[Any, ...]
    by: tuple[str, ...]
    removed_by: str | None

    def __call__(self, state: State) -> Any:
        animals = state.counts if self.removed_by is None else state.removed[self.removed_by]
        for axis, (name, groups) in enumerate(zip(AXES, self.groups, strict=True)):
            size = animals.shape[axis]
            groups = groups or (tuple(range(size)),)
            if (last := max(map(max, groups))) >= size:
                raise InputError(f"there is no {name} {last}: the population has {size}, from 0.")
            if name in self.by:
                groups = [(one,) for group in groups for one in group]
            parts = [jnp.take(animals, np.array(group), axis).sum(axis) for group in groups]
            animals = jnp.stack(parts, axis)
        return animals.ravel() if animals.size > 1 else animals.reshape(())


def inputs(document: Document, baseline: Plan) -> Inputs:
    from diffpop.bayes.priors import prior_from_text

    table = document.fit
    if table is None:
        fault = "this table is needed, to give the data. The bundled white_rhino has one."
        raise ScenarioError(KEY, fault)
    data = {name: _data(key, entry) for name, key, entry in _named((*KEY, "data"), table.data)}
    series = (one for one in data.values() if isinstance(one, dp.observation.Observation))
    steps, entries = max((len(one.values) - 1 for one in series), default=1), baseline.entries
    for process, key, changes in _named((*KEY, "process"), table.process):
        entries = _changed(entries, process, key, changes, steps)
    priors = {}
    for name, text in _flattened(table.priors):
        with blamed((*KEY, "priors", name)):
            priors[name] = prior_from_text("the prior", text)
    model = baseline._replace(entries=entries).model
    return Inputs(model, _initial(table, baseline), data, table.free, priors)


def check(document: Document, given: Inputs) -> None:
    """Find what does not fit together, without running anything."""
    from diffpop.filtering.free import chosen
    from diffpop.filtering.problem import pose

    with blamed(KEY):
        parts = pose(*given[:3], document.run.demographic, document.run.environmental)[0]
    with blamed((*KEY, "free")):
        free = chosen(parts, given.free)
    for name in given.priors:
        with blamed((*KEY, "priors", name)):
            ((whole, mask), *_) = chosen(parts, name, "priors").items()
            if np.any(mask & ~free.get(whole, np.False_)):
                raise InputError("this has a prior, but is not in free.")
    table = document.fit
    if table is not None and table.particles is not None and table.method != "particle":
        raise ScenarioError((*KEY, "particles"), 'this needs method = "particle".')


def _initial(table: Fit, baseline: Plan) -> Any:
    counts = table.initial
    if not isinstance(counts, str):
        counts = baseline.initial if counts is None else array((*KEY, "initial"), counts)
    with blamed((*KEY, "initial")):
        return counts if table.initial_sd is None else dp.Start(counts, table.initial_sd)


def _flattened(table: dict[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    """TOML reads a name with a dot, unless it is in quotes, as tables within tables."""
    found = []
    for name, value in table.items():
        inner = isinstance(value, dict)
        found += _flattened(value, f"{prefix}{name}.") if inner else [(prefix + name, value)]
    return found


def _data(key: Key, table: dict[str, Any]) -> Any:
    name = table.get("type")
    if name not in (*SERIES, *STUDIES):
        if name is None:
            raise ScenarioError(key, f"this needs a type, one of {', '.join((*SERIES, *STUDIES))}.")
        raise unknown((*key, "type"), name, (*SERIES, *STUDIES), "type")
    kind = getattr(dp.observation, name)
    defaults = {field: default for field, default in _defaults(kind).items() if field != "of"}
    check_keys(key, table, ("type", *defaults, *_SELECTING * (name in SERIES)))
    given = {}
    for field, default in defaults.items():
        if field in table:
            given[field] = _argument((*key, field), table[field], field in kind.RECORDS)
        elif default is inspect.Parameter.empty:
            raise ScenarioError((*key, field), f"a {name} needs this key.")
    if any(field in table for field in _SELECTING):
        given["of"] = _selection(key, table)
    with blamed(key, defaults):
        return kind(**given)


def _argument(key: Key, given: Any, on_record: bool) -> Any:
    """Numbers, with NaN for a gap; a schedule; histories; or the names of shared parameters."""
    if isinstance(given, dict) and not on_record:
        return parameter_value(key, given, 1)
    if isinstance(given, dict | bool) or given == []:
        raise ScenarioError(key, f"this must be numbers, or a table's column, not {shown(given)}.")
    if not isinstance(given, list):
        return math.nan if given == NONE else given
    return [_argument((*key, index), entry, True) for index, entry in enumerate(given)]


def _selection(key: Key, table: dict[str, Any]) -> Selection:
    sex, by = table.get("sex"), table.get("by", [])
    if sex is not None and sex not in SEXES:
        raise unknown((*key, "sex"), sex, SEXES, "sex")
    by = by if isinstance(by, list) else [by]
    for axis in (axis for axis in by if axis not in AXES):
        raise unknown((*key, "by"), axis, AXES, "axis")
    if not isinstance(table.get("removed_by", ""), str):
        raise ScenarioError((*key, "removed_by"), "this must be a process's name, in quotes.")
    regions, classes = (_groups((*key, name), table.get(name)) for name in ("regions", "classes"))
    sexes = None if sex is None else ((SEXES.index(sex),),)
    return Selection((regions, sexes, classes), tuple(by), table.get("removed_by"))


def _groups(key: Key, given: Any) -> tuple[tuple[int, ...], ...] | None:
    """An index, a list of them to add up, or a list of such lists for several columns."""
    if given is None:
        return None
    given = given if isinstance(given, list) else [given]
    groups = given if given and all(isinstance(one, list) for one in given) else [given]
    for group in groups:
        whole = all(type(one) is int and one >= 0 for one in group)
        if not (group and whole and len(set(group)) == len(group)):
            raise ScenarioError(
                key, f"this must list indices from 0, each once, not {shown(group)}."
            )
    return tuple(map(tuple, groups))
