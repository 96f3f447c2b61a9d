"""One replicate of a model, from its start to its last step."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import (
    NON_NEGATIVE,
    Schedule,
    Value,
    checked,
    is_traced,
    whole_number,
    with_array_leaves,
    within_domains,
)
from diffpop.random.philox import key_words, streams
from diffpop.random.samplers import FLOAT32_COUNTS, TOO_MANY
from diffpop.simulation.chance import Address, Chance
from diffpop.simulation.draws import Draws, drawn, is_draws
from diffpop.simulation.frozen import Frozen
from diffpop.simulation.model import Model
from diffpop.simulation.runs import Run
from diffpop.simulation.state import State

Observers: TypeAlias = Mapping[str, Callable[[State], Value]]

# No process can have this name, so the draws that round the starting counts are apart from theirs.
_START = "_start"


class Setup(eqx.Module):
    """Everything that decides a replicate but its index. Its arrays are data; the rest compiles."""

    model: Model
    initial: Any
    words: Array
    observers: dict[str, Frozen]
    steps: int = eqx.field(static=True)
    demographic: bool = eqx.field(static=True)
    environmental: bool = eqx.field(static=True)
    relaxed: bool = eqx.field(static=True)

    @property
    def whole(self) -> bool:
        """Whether counts must stay whole numbers. The relaxed estimator has noise without them."""
        return self.demographic and not self.relaxed

    @property
    def cells(self) -> int:
        """How many counts the population has: regions times sexes times classes."""
        return math.prod(jax.tree.leaves(self.initial)[0].shape[-3:])

    def refuse_draws(self, by: str) -> None:
        if any(map(is_draws, jax.tree.leaves((self.model, self.initial), is_leaf=is_draws))):
            raise InputError(f"{by} follows one set of parameters: choose one with Draws.at.")


def prepare(
    model: Model,
    initial: Value,
    steps: int,
    key: Any,
    demographic: bool,
    environmental: bool,
    observe: Observers | None = None,
    relaxed: bool = False,
) -> Setup:
    """Check what a user asked to run, and put it in the form that the engine takes."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, as in Model(growth=...), not {model!r}.")
    for name, switch in (("demographic", demographic), ("environmental", environmental)):
        if not isinstance(switch, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {switch!r}.")
    steps = whole_number("steps", steps)
    if is_draws(initial):
        initial = Draws(initial.values.reshape(-1, *_on_axes(initial.at(0)).shape))
    else:
        initial = _on_axes(initial)
    one_model, counts = drawn((model, initial), 0)
    for name in model:
        for node in jax.tree.leaves(one_model[name], is_leaf=_is_schedule):
            if _is_schedule(node) and not node.repeat and len(node.values) < steps:
                raise InputError(
                    f"{name} has a Schedule of {len(node.values)} steps, but the run has {steps}."
                )
    whole = bool(demographic) and _has_whole_animals(one_model)
    if whole and not is_traced(counts) and counts.sum() > _largest_count():
        raise InputError(f"initial has {counts.sum():.0f} animals. {TOO_MANY}")
    cells: Any = np.zeros(counts.shape, jnp.result_type(float))
    example = State(cells, cells[0, 0, 0].astype(np.int32), cells)
    return Setup(
        with_array_leaves(model),
        initial,
        key_words(key),
        {name: Frozen(function, example) for name, function in (observe or {}).items()},
        steps,
        whole,
        bool(environmental),
        relaxed,
    )


def _on_axes(initial: Value) -> Value:
    counts = checked("initial", initial, NON_NEGATIVE)
    if counts.ndim > 3 or not counts.size:
        raise InputError(f"initial has shape {counts.shape}; its axes are (region, sex, class).")
    return counts.reshape((1,) * (3 - counts.ndim) + counts.shape)


def _has_whole_animals(model: Model) -> bool:
    continuous = [name for name in model if model[name].whole_animals is False]
    counted = [name for name in model if model[name].whole_animals]
    if continuous and counted:
        raise InputError(
            f"{counted[0]} draws whole animals, but {continuous[0]} makes abundance continuous. "
            f"Give {continuous[0]} a demographic variance, or pass demographic=False."
        )
    return not continuous


def _largest_count() -> float:
    dtype = jnp.result_type(float)
    return FLOAT32_COUNTS if dtype == jnp.float32 else float(jnp.finfo(dtype).max)


def _is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


class Luck:
    """Makes the `Chance` of each process for one replicate. Gradient estimators subclass it."""

    def __init__(self, setup: Setup, index: Array) -> None:
        self.setup = drawn(setup, index)
        names = (_START, *setup.model, *(f"{name}/memory" for name in setup.model))
        self._streams = dict(zip(names, streams(setup.words, names), strict=True))
        self._index = index

    def address(self, name: str, time: Array) -> Address:
        """Where in the generator this process's numbers for this step begin."""
        key, replicate, origin = self._streams[name]
        return key + time.astype(jnp.uint32), replicate + self._index, origin

    def chance(self, name: str, time: Array) -> Chance:
        return Chance(self.address(name, time), self.setup.demographic, self.setup.environmental)

    def after(self, counts: Array) -> Array:
        """The counts that a process left, to be handed to the next."""
        return counts

    def open(self, time: Array) -> None:
        """Called before each step, and with time -1 before the start is drawn."""

    def close(self) -> Any:
        """Arrays to keep on record about what has been drawn since `open`."""
        return None


def follow(luck: Luck) -> tuple[Run, Any, Any]:
    """Run one replicate. Returns it with the luck's record of the start and of each step."""
    setup = luck.setup
    luck.open(jnp.int32(-1))
    first, memories = _begin(luck)
    opening = luck.close()

    def step(carry: tuple[Array, Any], time: Array) -> tuple[Any, Any]:
        counts, memories = carry
        luck.open(time)
        state = State(counts, time, counts)
        booked, kept = {}, {}
        for name in setup.model:
            state = _act(luck, name, state, memories[name])
            booked[name], kept[name] = state.booked, state.memory
        record = luck.close()
        # One bad count spoils the whole replicate, for good: a later `where` could hide it.
        total = state.total
        good = (total <= (_largest_count() if setup.whole else jnp.inf)) & (total < jnp.inf)
        spoil = jnp.where(good & ~jnp.isnan(counts.ravel()[0]), 0.0, jnp.nan)
        counts = state.counts + spoil
        seen = _observe(setup, State(counts, time + 1, state.start))
        ledger = _ledger(booked, spoil) | {"shared": state.shared}
        return (counts, kept), (total + spoil, counts, seen, ledger, record)

    (last, _), (total, counts, seen, ledger, records) = lax.scan(
        step, (first, memories), jnp.arange(setup.steps, dtype=jnp.int32)
    )
    at_start = (first.sum(), first, _observe(setup, State(first, jnp.int32(0), first)))
    total, counts, seen = jax.tree.map(
        lambda one, rest: jnp.concatenate([one[None], rest]), at_start, (total, counts, seen)
    )
    valid = ~jnp.isnan(last.ravel()[0])
    return Run(total, observed=seen, valid=valid, counts=counts, **ledger), opening, records


def _begin(luck: Luck) -> tuple[Array, dict[str, Any]]:
    """The counts at time 0, and each process's first memory."""
    setup, time = luck.setup, jnp.int32(0)
    given = jnp.asarray(setup.initial, float)
    counts = luck.chance(_START, time).round(given)
    good = within_domains(setup.model) & jnp.all(NON_NEGATIVE.contains(given))
    if setup.whole:
        good &= given.sum() <= _largest_count()
    counts = counts * jnp.where(good, 1.0, jnp.nan)
    state = State(counts, time, counts)
    memories = {
        name: _process_at(setup, name, time).initial_memory(
            state, luck.chance(f"{name}/memory", time)
        )
        for name in setup.model
    }
    return counts, jax.tree.map(_settled, memories)


def _act(luck: Luck, name: str, state: State, memory: Any) -> State:
    """Let one process act. Counts that are negative, or should be whole and are not, become NaN."""
    given = dataclasses.replace(state, memory=memory, booked={})
    try:
        state = _process_at(luck.setup, name, state.time)(given, luck.chance(name, state.time))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if not isinstance(state, State):
        raise InputError(f"{name} must return a State, such as state.replace(counts).")
    kept = jax.tree.map(_settled, state.memory)
    if jax.tree.map(jnp.shape, kept) != jax.tree.map(jnp.shape, memory):
        raise InputError(f"{name} must remember arrays shaped as its initial_memory gives them.")
    good = state.counts >= 0
    if luck.setup.whole:
        good &= state.counts == jnp.floor(state.counts)
    counts = luck.after(jnp.where(good, state.counts, jnp.nan))
    return dataclasses.replace(state, counts=counts, memory=kept)


def _settled(value: Value) -> Array:
    """An array whose type cannot change from one step to the next."""
    return jnp.asarray(value, jnp.result_type(value))


def _process_at(setup: Setup, name: str, time: Array) -> Any:
    """A process with each of its schedules replaced by the value for this step."""

    def now(node: Any) -> Any:
        if _is_schedule(node):
            return node.at(time)
        return jnp.asarray(node) if eqx.is_array(node) else node

    return jax.tree.map(now, setup.model[name], is_leaf=_is_schedule)


def _observe(setup: Setup, state: State) -> dict[str, Array]:
    spoil = jnp.where(jnp.isnan(state.counts.ravel()[0]), jnp.nan, 0.0)
    return {name: function(state) + spoil for name, function in setup.observers.items()}


def _ledger(booked: dict[str, dict[str, Array]], spoil: Array) -> dict[str, dict[str, Array]]:
    """What the processes booked in one step, under the field names of `Run`."""

    def entries(kind: str) -> dict[str, Array]:
        return {name: kinds[kind] + spoil for name, kinds in booked.items() if kind in kinds}

    ledger = {kind: entries(kind) for kind in ("births", "deaths")}
    for kind in ("removed", "added"):
        ledger[f"{kind}_by_class"] = entries(kind)
        ledger[kind] = {name: animals.sum() for name, animals in entries(kind).items()}
    return ledger
