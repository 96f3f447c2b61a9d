"""What is to be averaged, and which of its numbers are being differentiated."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError, check_choice
from diffpop._jaxprs.frozen import Frozen
from diffpop._parameters import NON_NEGATIVE, REAL, Value, described_leaves
from diffpop.simulation.draws import is_draws
from diffpop.simulation.ensemble import run_shapes
from diffpop.simulation.model import Model
from diffpop.simulation.moves import loosened, measured
from diffpop.simulation.path import follow
from diffpop.simulation.preparing import prepare
from diffpop.simulation.runs import Run
from diffpop.simulation.setup import Observers, Setup
from diffpop.simulation.step import Luck

ESTIMATORS = ("score", "relaxed", "difference")


class Problem(eqx.Module):
    """A statistic, and the runs to average it over."""

    setup: Setup
    statistic: Frozen

    def measure(self, run: Run) -> Array:
        """The statistic of one run, flattened. It is NaN if the run broke."""
        return jnp.where(run.valid, self.statistic(run).ravel(), jnp.nan)

    def outcome(self, index: Array) -> Array:
        return self.measure(follow(Luck(self.setup, index))[0])

    def refuse_arrays(self) -> None:
        if np.prod(shape := self.statistic.shape) != 1:
            raise InputError(f"The statistic must give one number, not an array of shape {shape}.")

    def ready_to_change(self, names: Collection[str]) -> "Problem":
        """The problem, for a search that may give any value to the parameters with these names."""
        return dataclasses.replace(self, setup=loosened(self.setup, names))

    def marking(self, model: Any, initial: Any = None) -> Any:
        """A tree like this one, which is False but for the flags given for the model and start."""
        blank = jax.tree.map(lambda _: False, self)
        initial = blank.setup.initial if initial is None else initial
        setup = dataclasses.replace(blank.setup, model=model, initial=initial)
        return dataclasses.replace(blank, setup=setup)


def pose(
    statistic: Callable[[Run], Value],
    model: Model,
    initial: Value,
    steps: int,
    key: Any,
    demographic: bool,
    environmental: bool,
    observe: Observers | None,
) -> Problem:
    """Check the arguments of `expectation`, and put them in the form that the engine takes."""
    setup = measured(prepare(model, initial, steps, key, demographic, environmental, observe))
    shapes = run_shapes(setup)
    try:
        return Problem(setup, Frozen(statistic, shapes))
    except IndexError as error:
        error.add_note("A statistic gets one replicate, so run.total has the single axis of time.")
        raise


def check_estimator(estimator: str | None) -> None:
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATORS)


class Entries(NamedTuple):
    """The numbers being differentiated, in the order of the leaves.

    A parameter is one entry or, within `Draws`, one entry for each draw.
    """

    value: Value
    low: np.ndarray
    high: np.ndarray
    # Which parameter each entry belongs to, and which draw of it, or -1.
    parameter: np.ndarray
    draw: np.ndarray
    # For each parameter, the name of its array.
    names: list[str]

    @classmethod
    def of(cls, problem: Problem, moving: Any) -> "Entries":
        def drawn(node: Any) -> Any:
            return jax.tree.map(lambda x: is_draws(node) and np.ndim(x) > 0, node)

        stacked = jax.tree.leaves(jax.tree.map(drawn, problem, is_leaf=is_draws))
        leaves = zip(described_leaves(problem), jax.tree.leaves(moving), stacked, strict=True)
        values, rows, names = [], [], []
        for (name, value, domain), moves, is_stack in leaves:
            if moves:
                domain = domain or (NON_NEGATIVE if name.startswith("setup.initial") else REAL)
                size = np.size(value) // (len(value) if is_stack else 1)
                draw, at = np.divmod(np.arange(np.size(value)), max(size, 1))
                row = domain.low, domain.high, len(names) + at, draw if is_stack else -1
                rows.append(np.broadcast_arrays(*row))
                values.append(value)
                names += [_plain(name)] * size
        xp = np if all(isinstance(value, np.ndarray | np.generic) for value in values) else jnp
        low, high, parameter, draw = map(np.concatenate, zip(*rows, strict=True))
        value = xp.concatenate([xp.ravel(value) for value in values])
        return cls(value, low, high, parameter, draw, names)

    def by_parameter(self, entries: Value) -> Value:
        """Sums over each parameter's entries, which are on the last axis."""
        if len(self.names) == len(self.parameter):
            return entries
        if isinstance(entries, np.ndarray):
            total = np.zeros((*entries.shape[:-1], len(self.names)))
            np.add.at(total.T, self.parameter, entries.T)
            return total
        return jax.ops.segment_sum(entries.T, self.parameter, len(self.names)).T

    @property
    def sizes(self) -> Value:
        """The magnitude of each parameter. That of a zero is taken to be 0.01."""
        size = self.by_parameter(abs(self.value)) / np.bincount(self.parameter)
        return size + 0.01 * (size == 0)


def _plain(name: str) -> str:
    if not name.startswith(("setup.model.", "setup.initial")):
        return "a number in the statistic or an observer"
    return name.removeprefix("setup.").removeprefix("model.").replace(".values", "")
