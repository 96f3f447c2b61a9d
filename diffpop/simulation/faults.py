"""Say in words why a replicate broke."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import warn
from diffpop._parameters import Value
from diffpop.random.samplers import FLOAT32_COUNTS, TOO_MANY
from diffpop.simulation.path import follow
from diffpop.simulation.runs import Run
from diffpop.simulation.setup import Setup
from diffpop.simulation.step import Luck


class _Watching(Luck):
    """Records the total that each process leaves."""

    def __init__(self, setup: Setup, index: Value) -> None:
        super().__init__(setup, index)
        self._totals: list[Array] = []

    def after(self, counts: Array) -> Array:
        self._totals.append(counts.sum())
        return counts

    def close(self) -> Array:
        totals, self._totals = self._totals, []
        return jnp.array(totals)


@eqx.filter_jit
def _replay(setup: Setup, index: Value) -> tuple[Array, Array]:
    run, _, totals = follow(_Watching(setup, index))
    return run.total, totals


@eqx.filter_jit
def _are_valid(setup: Setup, indices: Value) -> Array:
    return jax.vmap(lambda index: follow(Luck(setup, index))[0].valid)(indices)


def first_fault(setup: Setup, replicates: int) -> str | None:
    """The explanation of the first broken replicate, if the exact simulator has one."""
    size = 256
    for first in range(0, replicates, size):
        valid = np.asarray(_are_valid(setup, np.arange(first, first + size, dtype=np.uint32)))
        for index in np.flatnonzero(~valid[: replicates - first]):
            return explain_fault(setup, first + int(index))
    return None


def explain_fault(setup: Setup, index: int) -> str:
    """Replay a broken replicate, and name the step and the process at which it broke."""
    total, after_each = map(np.asarray, _replay(setup, np.asarray(index, np.uint32)))
    time = int(np.argmax(np.isnan(total)))
    where = f"Replicate {index}" if setup.demographic or setup.environmental else "The projection"
    if time == 0:
        return f"{where} broke at its start: a parameter or a count is out of range."
    where += f" broke in the step from time {time - 1} to {time}"
    for name, animals in zip(setup.model, after_each[time - 1], strict=True):
        if np.isinf(animals) or (np.isnan(animals) and total[time - 1] > 1e30):
            return f"{where}: the population grew past the largest number, in {name}."
        if np.isnan(animals):
            whole = (
                " or not a whole number (use chance.round, or demographic=False)"
                if setup.whole
                else ""
            )
            return (
                f"{where}: {name} drew with a probability outside 0 to 1, or left a count that is "
                f"negative or NaN{whole}."
            )
    return f"{where}: the population grew to {after_each[time - 1, -1]:.3g}. {TOO_MANY}"


def warn_of_rounding(run: Run) -> None:
    """Warn if animals were taken from, or added to, a total too large to register them well."""
    total = np.asarray(run.total)
    if total.dtype != np.float32 or not np.any(total > FLOAT32_COUNTS):
        return
    for name, animals in (*run.removed.items(), *run.added.items()):
        animals, before = np.asarray(animals), total[..., :-1]
        if np.any((before > FLOAT32_COUNTS) & (animals > 0) & (animals < 1e-5 * before)):
            message = f"The animals that {name} moves are partly lost in rounding. {TOO_MANY}"
            warn(message)
