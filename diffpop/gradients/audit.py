"""Look through a user's own process, or law, for a cut-off that would get a slope of zero."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpop._jaxprs.authors import closed_over, users_cutoffs
from diffpop._jaxprs.cutoffs import SIGNED
from diffpop._parameters import is_traced
from diffpop.gradients.score import Scored, ScoredLuck
from diffpop.simulation.chance import Chance
from diffpop.simulation.model import Process
from diffpop.simulation.path import follow
from diffpop.simulation.setup import Setup
from diffpop.simulation.state import State
from diffpop.simulation.step import Luck
from diffpop.simulation.tangents import refuse_derivative

_ON_ABUNDANCE = (
    "{} compares or rounds continuous abundance, which would hide part of the gradient. Write a "
    'cut-off with chance.below and pass estimator="relaxed" (to a filter, method="kalman"); write '
    "a bend with jnp.maximum."
)
_HIDDEN = (
    "A process uses a number that is being differentiated but is not part of the model. Make it a "
    "field of the process, or of an Equinox module that the process holds."
)


def audited(luck: ScoredLuck) -> ScoredLuck:
    """`luck`, with a check on each process that holds code from outside diffpop."""
    model = luck.setup.model
    checked = {name: _Audited(model[name]) for name in model if _is_foreign(model[name])}
    luck.setup = dataclasses.replace(luck.setup, model=model | checked)
    return luck


def refuse_hidden_parameters(setup: Setup) -> None:
    """Refuse to differentiate a number that a process closes over, which no score would follow."""
    if any(_is_foreign(setup.model[name]) for name in setup.model):
        for constant in filter(is_traced, closed_over(_last_total, setup)):
            refuse_derivative(_HIDDEN, constant)


@eqx.filter_jit
def _last_total(setup: Setup) -> Array:
    return follow(Luck(dataclasses.replace(setup, relaxed=False), jnp.uint32(0)))[0].total[-1]


class _Audited(Process):
    process: Any

    def initial_memory(self, state: State, chance: Chance) -> Any:
        return self.process.initial_memory(state, chance)

    def __call__(self, state: State, chance: Chance) -> State:
        assert isinstance(chance, Scored)
        setup = chance.luck.setup
        groups = (state.counts, state.start), (state.memory, state.shared), self.process
        floats, rest = eqx.partition(groups, eqx.is_inexact_array)

        def act(floats: Any, noise: Array) -> Any:
            (counts, start), (memory, shared), process = eqx.combine(floats, rest)
            given = dataclasses.replace(state, counts=counts, start=start)
            given = dataclasses.replace(given, memory=memory, shared=shared)
            return process(given, _Probe(chance, noise)).counts

        leaves, carried = jax.tree.leaves(floats), 2 + len(jax.tree.leaves(floats[1]))
        sources = [frozenset([at, *[SIGNED] * (2 <= at < carried)]) for at in range(len(leaves))]
        noisy = setup.demographic or setup.environmental
        sources.append(frozenset([SIGNED]))
        for line, moved_by in users_cutoffs(act, (floats, jnp.zeros(())), sources):
            for at in moved_by - {SIGNED}:
                if at < 2 and noisy and not setup.whole:
                    refuse_derivative(_ON_ABUNDANCE.format(line), leaves[at])
                if noisy or at >= carried:
                    chance.luck.discrete(leaves[at])
        return self.process(state, chance)


class _Probe(Chance):
    """Draws that depend on their rates only where the real ones have a slope along a path."""

    def __init__(self, like: Scored, noise: Array) -> None:
        super().__init__((noise, noise, noise), like.demographic, like.environmental)
        self._noise, self._smooth = noise, like.luck.setup.relaxed

    def _drawn(self, mean: Array) -> Array:
        return mean if self._smooth else jnp.zeros(mean.shape)

    def _uniforms(self, kind: str, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(self._noise, shape)

    def _binomial(self, lots: Any, n: Array, p: Array) -> tuple[Array, None]:
        return self._drawn(n * p), None

    def _poisson(self, lots: Any, rate: Array) -> tuple[Array, None]:
        return self._drawn(rate), None

    def _round(self, lots: Any, amount: Array) -> tuple[Array, None]:
        return self._drawn(amount), None

    def _event(self, lots: Any, n: Array, p: Array) -> tuple[Array, None]:
        return jnp.zeros(p.shape), None

    def _fates(self, kind: str, draw: Any, n: Array, p: Array) -> Array:
        mean = n[..., None] * p
        return self._drawn(mean) if kind == "demographic" else jnp.zeros(mean.shape)

    def _sample(self, counts: Array, number: Array, axes: tuple[int, ...]) -> Array:
        return self._drawn(counts * number)

    def _below(self, value: Array, limit: Array, animals: bool) -> Array:
        return self._drawn(value * limit)


def _is_foreign(node: Any) -> bool:
    if isinstance(node, eqx.Module):
        fields = (getattr(node, field.name, None) for field in dataclasses.fields(node))
        return not type(node).__module__.startswith("diffpop.") or any(map(_is_foreign, fields))
    return any(map(_is_foreign, node)) if isinstance(node, list | tuple) else callable(node)
