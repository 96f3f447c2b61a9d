"""What a rule would remove from any population, with all noise off."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError, check_choice
from diffpop._parameters import Value
from diffpop.policy import Survey
from diffpop.simulation import Chance, Model, Process, State
from diffpop.simulation.draws import drawn
from diffpop.simulation.ensemble import run_shapes
from diffpop.simulation.path import follow
from diffpop.simulation.preparing import prepare
from diffpop.simulation.setup import Setup
from diffpop.simulation.step import Luck, begin, step


class _Shown(Process):
    """Publishes the counts that a process meets, or shows it other `counts` in their place."""

    process: Any
    counts: Any = None

    def initial_memory(self, state: State, chance: Chance) -> Any:
        return self.process.initial_memory(state, chance)

    def __call__(self, state: State, chance: Chance) -> State:
        state = state if self.counts is None else state.replace(self.counts)
        return self.process(state.publish(_met=state.counts), chance)


class Response:
    """One removal rule of a model. With `Draws`, the other processes take their first."""

    def __init__(
        self, model: Model, initial: Value, steps: int, rule: str | None, tuned: Any = ()
    ) -> None:
        model, initial = drawn((model, initial), 0)
        self._setup = prepare(model, initial, steps, jax.random.key(0), False, False)
        rules = list(run_shapes(self._setup).removed)
        likely = [x for x in rules if any(name.startswith(f"{x}.") for name in tuned)] or rules
        if rule is None and len(likely) != 1:
            which = (
                f"Name the process to draw, of {likely}." if rules else "No process removes any."
            )
            raise InputError(f"A policy's figure is of the animals that it removes. {which}")
        self.rule = likely[0] if rule is None else rule
        check_choice("process", self.rule, rules)

    def met(self) -> np.ndarray:
        """The counts that the rule meets in each step of the projection."""
        return np.asarray(_met(self._shown([self.rule], None)))

    def removed(self, counts: np.ndarray, time: int) -> np.ndarray:
        """What it takes from each of these populations, if any survey is of them too."""
        model = self._setup.model
        names = [x for x in model if x == self.rule or isinstance(model[x], Survey)]
        setup = self._shown(names, counts[0])
        return np.asarray(_removed(setup, self.rule, counts, np.int32(time)))

    def _shown(self, names: list[str], counts: Any) -> Setup:
        model = self._setup.model
        return dataclasses.replace(
            self._setup, model=model | {x: _Shown(model[x], counts) for x in names}
        )


@eqx.filter_jit
def _met(setup: Setup) -> Array:
    return follow(Luck(setup, jnp.uint32(0)))[0].shared["_met"]


@eqx.filter_jit
def _removed(setup: Setup, rule: str, populations: Value, time: Value) -> Array:
    def one(counts: Array) -> Array:
        model = setup.model
        shown = {x: _Shown(model[x].process, counts) for x in model if isinstance(model[x], _Shown)}
        luck = Luck(dataclasses.replace(setup, model=model | shown, initial=counts), jnp.uint32(0))
        return step(luck, begin(luck), time)[2]["removed_by_class"][rule]

    return jax.vmap(one)(populations)
