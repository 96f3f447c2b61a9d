"""From a fit to a model that goes on from the last time of the data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffpop._errors import InputError, warn
from diffpop._jaxprs.frozen import depends
from diffpop._parameters import Regression, is_schedule
from diffpop._runtime.settings import float64
from diffpop.filtering import kalman
from diffpop.filtering.landscape import Landscape
from diffpop.filtering.states import Filtered
from diffpop.inference.forecasting import FittedModel
from diffpop.observation.base import with_fields
from diffpop.policy.intervention import Intervention
from diffpop.simulation import Chance, Draws, Model, Process, State
from diffpop.simulation.step import Carry, Luck, begin, step

# How many years of the study each draw takes at random, before they start over.
_YEARS = 100


class Resumed(Process):
    """A process that goes on where the data end, with its memory and its count of the time."""

    process: Any
    memory: Any
    elapsed: int

    def initial_memory(self, state: State, chance: Chance) -> Any:
        return self.memory

    def __call__(self, state: State, chance: Chance) -> State:
        later = dataclasses.replace(state, time=state.time + self.elapsed)
        return dataclasses.replace(self.process(later, chance), time=state.time)

    @property
    def whole_animals(self) -> bool | None:
        return self.process.whole_animals


def at_point(
    landscape: Landscape, point: np.ndarray, states: Filtered, management: Mapping[str, Process]
) -> FittedModel:
    """The model of one set of parameters, whose varying rates are at their means over the study."""
    model = landscape.parts.placed(jax.tree.map(np.asarray, landscape.values(point))).model
    with float64():
        if landscape.swarm is None:
            memories = jax.tree.map(
                np.asarray, kalman.last_mean(landscape.problem_at(point))
            ).memories
        else:
            last = landscape.ends(np.tile(point, (100, 1)), np.random.default_rng(0))[1]
            memories = jax.tree.map(lambda x: x.mean(0).astype(x.dtype), last.memories)
    processes = _going_on(landscape, {name: model[name] for name in model}, memories, management)
    return FittedModel(
        _managed(processes, management), _as_given(landscape, states.filtered.counts.mean[-1])
    )


def with_draws(
    landscape: Landscape,
    points: np.ndarray,
    random: np.random.Generator,
    management: Mapping[str, Process],
    last: Carry | None = None,
) -> FittedModel:
    """The model in which each replicate has one of these points, and its own state today."""
    if not landscape.problem.series:
        raise InputError("No series sees the population, so there is no state to go on from.")
    last = landscape.ends(points, random)[1] if last is None else last
    values, count = landscape.values(points), len(points)
    years = random.integers(max(landscape.problem.setup.steps, 1), size=(count, _YEARS))

    def stacked(name: str, leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return values.get(name, np.broadcast_to(leaf, (count, *leaf.shape)))

    given, drawn = landscape.parts.model, landscape.parts.mapped(stacked).model
    owners = {name for name in given if any(one.startswith(f"{name}.") for one in values)}
    owners |= {name for name in given if jax.tree.leaves(last.memories[name])}
    owners |= {name for name in given if _has_run_out(given[name], landscape.problem.setup.steps)}
    each = {name: (drawn if name in owners else given)[name] for name in given}
    processes = _going_on(landscape, each, last.memories, management, owners, years)
    processes = {n: Draws(one) if n in owners else one for n, one in processes.items()}
    return FittedModel(_managed(processes, management), Draws(_as_given(landscape, last.counts)))


def _going_on(
    landscape: Landscape,
    processes: dict[str, Any],
    memories: dict[str, Any],
    management: Mapping[str, Process],
    drawn: Any = (),
    years: Any = None,
) -> dict[str, Any]:
    """Each process from the last time on. Those named in `drawn` have draws on a first axis."""
    steps, given, kept = landscape.problem.setup.steps, landscape.parts.model, {}
    for name, process in processes.items():
        estimated = any(one.startswith(f"{name}.") for one, *_ in landscape.form.layout)
        on_record = isinstance(process, Intervention) and not estimated
        if name in management:
            kept[name] = process
            continue
        if on_record and _has_run_out(given[name], steps):
            warn(
                f"The record of {name} ends with the data, so the fitted model leaves it out. To "
                f"go on with it, give a rule: to_model({name}=...)."
            )
            continue
        own = years if name in drawn else None
        process = jax.tree.map(
            lambda node, own=own: _continued(node, steps, own) if is_schedule(node) else node,
            process,
            is_leaf=is_schedule,
        )
        if jax.tree.leaves(memories[name]) or _counts_time(landscape, name):
            process = with_fields(
                Resumed(None, None, steps), process=process, memory=memories[name]
            )
        kept[name] = process
    return kept


def _has_run_out(process: Any, steps: int) -> bool:
    nodes = filter(is_schedule, jax.tree.leaves(process, is_leaf=is_schedule))
    return any(not node.repeat and len(node.values) <= steps for node in nodes)


def _continued(node: Any, steps: int, years: np.ndarray | None) -> Any:
    """A schedule from the last time on. With `years`, its arrays have draws on their first axis."""
    field, axis = "covariate" if isinstance(node, Regression) else "values", int(years is not None)
    rows = np.asarray(getattr(node, field))
    if node.repeat:
        return with_fields(node, **{field: np.roll(rows, -steps, axis)})
    if rows.shape[axis] > steps:
        return with_fields(node, **{field: np.split(rows, [steps], axis)[1]})
    if years is None:
        return np.asarray(node.values.mean(0))
    return with_fields(node, **{field: rows[np.arange(len(years))[:, None], years]}, repeat=True)


def _counts_time(landscape: Landscape, name: str) -> bool:
    """Whether a process reads `state.time`, which a new run counts from 0 again."""

    def run(elapsed: Any) -> Any:
        setup = dataclasses.replace(landscape.problem.resolved()[0], observers={})
        start, process = begin(Luck(setup, jnp.uint32(0))), setup.model[name]
        later = with_fields(Resumed(None, None, 0), process=process, elapsed=elapsed)
        luck = Luck(dataclasses.replace(setup, model=setup.model | {name: later}), jnp.uint32(0))
        return step(luck, start, jnp.int32(0))[0]

    with float64():
        return depends(run, jnp.int32(0))


def _managed(processes: dict[str, Any], management: Mapping[str, Process]) -> Model:
    new = {name: rule for name, rule in management.items() if name not in processes}
    return Model(**new, **{name: management.get(name, one) for name, one in processes.items()})


def _as_given(landscape: Landscape, counts: Any) -> np.ndarray:
    """Counts without the leading axes that the start left out. One that is all but whole, is."""
    start = landscape.problem.parts.initial
    start = getattr(start, "counts", start)
    shape = (
        np.shape(start)
        if eqx.is_array(start)
        else landscape.problem.links["initial"].function.shape
    )
    counts = np.where(np.abs(counts - counts.round()) < 1e-6, counts.round(), counts)
    return counts.reshape((*counts.shape[:-3], *shape))[()]
