"""One step of a model, as a pure function. Paths, equilibria and filters are loops around it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpop._errors import InputError, ProcessError
from diffpop._parameters import NON_NEGATIVE, Value, is_schedule, within_domains
from diffpop.random.philox import streams, uniform_at
from diffpop.simulation.chance import Address, Chance
from diffpop.simulation.draws import drawn
from diffpop.simulation.moves import own_process, shortened
from diffpop.simulation.setup import Setup, largest_count
from diffpop.simulation.state import State

# No process can have this name, so the draws that round the starting counts are apart from theirs.
_START = "_start"


class Carry(NamedTuple):
    """All that one step hands to the next: the counts, and each process's memory by name."""

    counts: Array
    memories: dict[str, Any]


class Luck:
    """Makes the `Chance` of each process for one replicate. Gradient estimators subclass it."""

    # Whether derivatives are taken for the moves that are not possible.
    strays = False

    def __init__(self, setup: Setup, index: Array) -> None:
        self.setup = drawn(setup, index)
        names = (_START, *setup.model, *(f"{name}/memory" for name in setup.model))
        self._streams = dict(zip(names, streams(setup.words, names), strict=True))
        self._index, model = index, self.setup.model
        self._arranged = {name: (model[name], self._arrange(setup, name)) for name in model}
        # By process, how many counts its multinomials give in one step.
        self.moves: dict[str, int] = {}

    def _arrange(self, given: Setup, name: str) -> Any:
        process, stack = self.setup.model[name], own_process(given.model[name])
        if stack is None:
            return process
        for width in (width for width in given.widths if width.process == name):
            lot = None
            if self.strays and width.moving:
                if not given.whole:
                    continue  # The whole matrix gives those derivatives with no noise.
                key, replicate, origin = streams(given.words, (f"{name}/{width.field}/strays",))[0]
                lot = uniform_at(key, replicate + self._index, origin)
            if (moves := shortened(stack, process, width, lot)) is not None:
                process = process._with_moves(width.field, moves)
        return process._arranged()

    def process(self, name: str, time: Array) -> Any:
        """A process ready to act, with each of its schedules replaced by its value in this step."""
        process, (given, arranged) = self.setup.model[name], self._arranged[name]

        def now(node: Any) -> Any:
            if is_schedule(node):
                return node.at(time)
            return jnp.asarray(node) if eqx.is_array(node) else node

        return jax.tree.map(now, arranged if process is given else process, is_leaf=is_schedule)

    def address(self, name: str, time: Array) -> Address:
        """Where in the generator this process's numbers for this step begin."""
        key, replicate, origin = self._streams[name]
        return key + time.astype(jnp.uint32), replicate + self._index, origin

    def chance(self, name: str, time: Array) -> Chance:
        return Chance(self.address(name, time), self.setup.demographic, self.setup.environmental)

    def checked(self, counts: Array) -> Array:
        """Counts that are negative, or should be whole and are not, become NaN."""
        good = counts >= 0
        if self.setup.whole:
            good &= counts == jnp.floor(counts)
        return jnp.where(good, counts, jnp.nan)

    def after(self, counts: Array) -> Array:
        """The counts that a process left, to be handed to the next."""
        return counts

    def open(self, time: Array) -> None:
        """Called before each step, and with time -1 before the start is drawn."""

    def close(self) -> Any:
        """Arrays to keep on record about what has been drawn since `open`."""
        return None


def begin(luck: Luck) -> Carry:
    """The counts at time 0, and each process's first memory."""
    setup, time = luck.setup, jnp.int32(0)
    given = jnp.asarray(setup.initial, float)
    chance = luck.chance(_START, time)
    if setup.start_sd is None:
        counts = chance.round(given)
    else:
        chance.environmental = True  # Doubt about the start is there in a constant world too.
        counts = chance.poisson(given * jnp.exp(setup.start_sd * chance.normal(given.shape)))
    good = within_domains(setup.model) & jnp.all(NON_NEGATIVE.contains(given))
    if setup.whole:
        good &= given.sum() <= largest_count()
    counts = counts * jnp.where(good, 1.0, jnp.nan)
    state = State(counts, time, counts)
    memories = {
        name: luck.process(name, time).initial_memory(state, luck.chance(f"{name}/memory", time))
        for name in setup.model
    }
    return Carry(counts, jax.tree.map(_settled, memories))


def step(luck: Luck, carry: Carry, time: Array) -> tuple[Carry, Array, dict[str, Any]]:
    """Let each process act once, from `time` to the next. `luck` decides what their draws mean.

    Returns the new carry, its total, and what the processes did, under the field names of `Run`.
    """
    setup, state = luck.setup, State(carry.counts, time, carry.counts)
    booked, kept = {}, {}
    for name in setup.model:
        state = _act(luck, name, state, carry.memories[name])
        booked[name], kept[name] = state.booked, state.memory
    # One bad count spoils the whole replicate, for good: a later `where` could hide it.
    total = state.total
    good = (total <= (largest_count() if setup.whole else jnp.inf)) & (total < jnp.inf)
    spoil = jnp.where(good & ~jnp.isnan(carry.counts.ravel()[0]), 0.0, jnp.nan)
    ledger = _ledger(booked, spoil) | {"shared": state.shared}
    return Carry(state.counts + spoil, kept), total + spoil, ledger


def after_step(counts: Array, time: Array, start: Array, ledger: dict[str, Any]) -> State:
    """What an observer sees at `time`, when a step from `start` has left these counts."""
    books = ledger["removed_by_class"], ledger["added_by_class"], ledger["births"], ledger["deaths"]
    return State(counts, time, start, None, ledger["shared"], {}, *books)


def at_start(counts: Array, ledger: dict[str, Any]) -> State:
    """What an observer sees at time 0. Only the shapes of one step's `ledger` matter."""
    blank = jax.tree.map(lambda entry: jnp.zeros(entry.shape, entry.dtype), ledger)
    return after_step(counts, jnp.int32(0), counts, blank)


@eqx.filter_jit
def first_state(setup: Setup) -> State:
    """What an observer sees at time 0, for its shapes."""
    luck = Luck(dataclasses.replace(setup, relaxed=False), jnp.uint32(0))
    start = begin(luck)
    return at_start(start.counts, step(luck, start, jnp.int32(0))[2])


def _act(luck: Luck, name: str, state: State, memory: Any) -> State:
    given = dataclasses.replace(state, memory=memory, booked={})
    chance = luck.chance(name, state.time)
    try:
        state = luck.process(name, state.time)(given, chance)
    except InputError as error:
        refusal = ProcessError(f"{name}: {error}")
        refusal.process = name
        raise refusal from error
    if not isinstance(state, State):
        raise InputError(f"{name} must return a State, such as state.replace(counts).")
    luck.moves[name] = chance._moves
    kept = jax.tree.map(_settled, state.memory)
    if jax.tree.map(jnp.shape, kept) != jax.tree.map(jnp.shape, memory):
        raise InputError(f"{name} must remember arrays shaped as its initial_memory gives them.")
    return dataclasses.replace(state, counts=luck.after(luck.checked(state.counts)), memory=kept)


def _settled(value: Value) -> Array:
    """An array whose type cannot change from one step to the next."""
    return jnp.asarray(value, jnp.result_type(value))


def _ledger(booked: dict[str, dict[str, Array]], spoil: Array) -> dict[str, dict[str, Array]]:
    """What the processes booked in one step, under the field names of `Run`."""

    def entries(kind: str) -> dict[str, Array]:
        return {name: kinds[kind] + spoil for name, kinds in booked.items() if kind in kinds}

    ledger = {kind: entries(kind) for kind in ("births", "deaths")}
    for kind in ("removed", "added"):
        ledger[f"{kind}_by_class"] = entries(kind)
        ledger[kind] = {name: animals.sum() for name, animals in entries(kind).items()}
    return ledger
