"""Try a policy on every model: its objective, its risks, and their gradients."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from diffpop._errors import InputError
from diffpop._parameters import described_leaves
from diffpop.control.tuned import Tuned, Vector, mapped
from diffpop.gradients.gradient import Problem
from diffpop.gradients.means import sums
from diffpop.simulation.draws import is_draws
from diffpop.simulation.setup import Setup

# Whole numbers that name a set of random numbers. Trials that share them meet the same luck.
Sample: TypeAlias = tuple[int, ...]


class Trial(NamedTuple):
    """A policy, and the means of the objective and then of each limit's statistic under it."""

    vector: Vector
    mean: Vector
    se: Vector
    # The mean and the mean square in each model.
    moments: Vector
    slopes: Any = None

    @property
    def is_chance(self) -> Any:
        """Whether each statistic was only ever 0 or 1."""
        return np.all(self.moments[0] == self.moments[1], axis=0)


@dataclasses.dataclass(frozen=True)
class Trials:
    """One problem for each rival model, with the weight of each and the limits on their mean."""

    problems: Sequence[Problem]
    weights: Vector
    ceilings: Vector
    tuned: Tuned
    mesh: Mesh | None

    @property
    def varies(self) -> bool:
        """Whether replicates can differ."""
        setups = (problem.setup for problem in self.problems)
        return any(one.demographic or one.environmental or count_draws(one) > 1 for one in setups)

    def measure(self, vector: Vector, sample: Sample, replicates: int) -> Trial:
        """On the simulator of `simulate`."""
        return self._trial(vector, sample, replicates, gradient=False)

    def differentiate(self, vector: Vector, sample: Sample, replicates: int) -> Trial:
        """On the simulator of each problem's estimator."""
        return self._trial(vector, sample, replicates, gradient=True)

    def excess(self, trial: Trial, errors: float = 0.0) -> Vector:
        """How far each risk, raised by some standard errors, is above its limit."""
        return trial.mean[1:] + errors * trial.se[1:] - self.ceilings

    def rank(self, trial: Trial, errors: float = 0.0) -> tuple[float, float]:
        """Larger is better: first by how little the limits are passed, then by the objective."""
        units = np.where(self.ceilings == 0, 1.0, np.abs(self.ceilings))
        over = np.maximum(self.excess(trial, errors) / units, 0.0)
        return -float(over.sum()), float(trial.mean[0])

    def _trial(self, vector: Vector, sample: Sample, replicates: int, gradient: bool) -> Trial:
        moments, slopes = [], []
        for position, problem in enumerate(self.problems):
            seeds = np.random.SeedSequence(
                problem.setup.words.tolist(), spawn_key=(position, *sample)
            )
            setup = dataclasses.replace(
                _shuffled(problem.setup, seeds.spawn(1)[0]),
                words=seeds.generate_state(2),
                relaxed=problem.setup.relaxed and gradient,
            )
            setup = dataclasses.replace(setup, model=self.tuned.placed(setup.model, vector))
            problem = dataclasses.replace(problem, setup=setup)
            total = sums(
                problem, replicates, self.mesh, self._moving(problem) if gradient else None
            )
            moments.append(np.array([total.value, total.square]) / replicates)
            if gradient:
                named = {name: v for name, v, _ in described_leaves(total.gradient.setup.model)}
                rows = 1 + len(self.ceilings)
                parts = [np.asarray(named[name]).reshape(rows, -1) for name in self.tuned.shapes]
                slopes.append(np.hstack(parts) / replicates)
        stacked = np.stack(moments, axis=1)
        return Trial(
            vector,
            self.weights @ stacked[0],
            np.sqrt(self.weights**2 @ squared_errors(stacked, replicates)),
            stacked,
            np.tensordot(self.weights, slopes, 1) if gradient else None,
        )

    def _moving(self, problem: Problem) -> Any:
        chosen = mapped(problem.setup.model, lambda name, _: name in self.tuned.shapes)
        return eqx.tree_at(lambda p: p.setup.model, jax.tree.map(lambda _: False, problem), chosen)


def unless_broken(attempt: Any, *given: Any) -> Trial | None:
    """A trial, or None if that policy breaks the model, as by a rate above 1."""
    try:
        return attempt(*given)
    except InputError:
        return None


def squared_errors(moments: Vector, replicates: int) -> Vector:
    spread = moments[1] - moments[0] ** 2
    return np.where(spread > 1e-12 * moments[1], spread, 0.0) / (replicates - 1)


def count_draws(setup: Setup) -> int:
    """How many parameter sets the replicates are shared among."""
    nodes = jax.tree.leaves(setup, is_leaf=is_draws)
    return max((len(node) for node in nodes if is_draws(node)), default=1)


def _shuffled(setup: Setup, seeds: np.random.SeedSequence) -> Setup:
    """Draws in a new order. Otherwise those past the last replicate would never be met."""
    order = np.random.default_rng(seeds).permutation(count_draws(setup))

    def shuffle(node: Any) -> Any:
        return eqx.tree_at(lambda d: d.values, node, node.at(order)) if is_draws(node) else node

    return jax.tree.map(shuffle, setup, is_leaf=is_draws) if len(order) > 1 else setup
