"""A statistic and its gradient, summed over one block of replicates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._jaxprs.frozen import Frozen
from diffpop._jaxprs.lanes import over_replicates
from diffpop._jaxprs.softening import thresholded
from diffpop.gradients import jumps
from diffpop.gradients.audit import audited
from diffpop.gradients.baseline import predict, so_far
from diffpop.gradients.score import ACROSS_A_STEP, ScoredLuck
from diffpop.gradients.thresholds import smoothed
from diffpop.simulation.path import follow
from diffpop.simulation.runs import Run
from diffpop.simulation.setup import Setup
from diffpop.simulation.tangents import no_derivative, refuse_derivative

# Up to this many parameters, each replicate gathers its own gradient. That spares a sum over the
# replicates in every step, which is slow. With more, as in a neural network, the sum is cheaper.
_FEW_PARAMETERS = 256


class Problem(eqx.Module):
    """A statistic, and the runs to average it over."""

    setup: Setup
    statistic: Frozen

    def measure(self, run: Run) -> Array:
        """The statistic of one run, flattened. It is NaN if the run broke."""
        setup, value = self.setup, self.statistic(run)
        moved = thresholded(self.statistic, run)
        continuous = (setup.demographic or setup.environmental) and not setup.whole
        if not continuous:
            # Whole counts have no slope, so these are cut-offs or noise that the statistic cuts.
            closed = self.statistic.constants
            cut = [x for x in moved if setup.whole or any(x is constant for constant in closed)]
            value += sum(no_derivative(leaf).sum() for leaf in cut)
        elif moved and setup.relaxed:
            value = smoothed(self.statistic, run, setup.demographic)
        else:
            value += sum(refuse_derivative(ACROSS_A_STEP.format("The statistic"), x) for x in moved)
        for name, function in setup.observers.items():
            stand_ins = [run.total] * function.arity
            for leaf in thresholded(function, stand_ins):
                if continuous:
                    value += refuse_derivative(_IN_OBSERVER.format(name), leaf)
                elif leaf is not run.total:
                    value += no_derivative(leaf).sum()
        return value.ravel() * jnp.where(run.valid, 1.0, jnp.nan)

    def refuse_arrays(self) -> None:
        if np.prod(shape := self.statistic.shape) != 1:
            raise InputError(f"The statistic must give one number, not an array of shape {shape}.")

    def outcome(self, index: Array, jump: tuple[Array, Array] | None = None) -> Array:
        return self.measure(follow(ScoredLuck(self.setup, index, jump))[0])


_IN_OBSERVER = (
    "observe[{!r}] has a threshold on continuous abundance, which hides its gradient. Observe the "
    'abundance itself, put the threshold in the statistic, and pass estimator="relaxed".'
)


class Sums(NamedTuple):
    """Sums over replicates, each with the statistic's entries on its first axis."""

    value: Array
    square: Array
    gradient: Any = None
    gradient_square: Any = None
    # Each replicate's gradient times its value.
    gradient_product: Any = None
    # On the first axis: how many replicates find a derivative to be only that for an increase, and
    # how many for a decrease.
    sides: Any = None


class _Pulled(NamedTuple):
    """What a replicate gives to be differentiated. The last two are for the start and the steps."""

    value: Array
    sides: Array
    scores: Any = None
    weights: Any = None


class _Known(NamedTuple):
    """What the baseline and the choice of jumps need of a replicate."""

    total: Array
    settled: Array
    blind: tuple[list[Array], list[Array]]


def value_sums(problem: Problem, indices: Array, counted: Array) -> Sums:
    values = jnp.where(counted[:, None], over_replicates(problem.outcome, indices), 0.0)
    return Sums(values.sum(0), jnp.square(values).sum(0))


def gradient_sums(parts: tuple[Problem, Problem, bool], indices: Array, counted: Array) -> Sums:
    """Sums with the gradient for the first of two parts of a problem.

    The flag asks for what standard errors need, and for the sides of one-sided derivatives.
    """
    moving, fixed, apart = parts
    problem, (vector, unravel) = eqx.combine(moving, fixed), ravel_pytree(moving)

    def replicate(vector: Array, index: Array) -> tuple[_Pulled, _Known | None]:
        return _replicate(eqx.combine(unravel(vector), fixed), index, apart)

    each_its_own = apart or len(vector) <= _FEW_PARAMETERS
    outputs, pull_back, known = _linearised(replicate, vector, indices, each_its_own)
    kept, entries = jnp.where(counted, outputs.value, 0.0), len(outputs.value)
    # There is one backward pass for each entry of the statistic, then one for the sides, and one
    # to find the parameters behind any jump that broke the model.
    for_sides, for_broken = entries if apart else -1, entries + apart
    scored, any_broken = None, False
    if known is not None:
        scored, any_broken = _scored_pulls(problem, indices, counted, outputs, known, for_broken)

    def backward(turn: Array) -> Array:
        direct = (jnp.arange(entries) == turn)[:, None] & counted[None]
        pulls = (direct.astype(float), ((turn == for_sides) & counted).astype(float))
        each = pull_back(_Pulled(*pulls, *(scored(turn) if scored else ())))
        if not each_its_own:
            return each[None]
        terms = [each]
        if apart:
            terms = [jnp.where(turn == for_sides, each > 0, each)]
            terms += [jnp.where(turn == for_sides, each < 0, each * each), each * kept[turn, None]]
        return jnp.where(counted, jnp.stack(terms), 0.0).sum(-1)

    def if_needed(turn: Array) -> Array:
        nothing = jnp.zeros((3 if apart else 1, len(vector)), vector.dtype)
        return lax.cond((turn < for_broken) | any_broken, backward, lambda _: nothing, turn)

    rows = lax.map(if_needed, jnp.arange(for_broken + bool(scored)))
    moments = jnp.where(rows[-1, 0] == 0, rows[:entries], jnp.nan) if scored else rows[:entries]
    trees = [*jnp.swapaxes(moments, 0, 1), *([rows[for_sides, :2]] if apart else [])]
    return Sums(kept.sum(1), jnp.square(kept).sum(1), *map(jax.vmap(unravel), trees))


def _replicate(problem: Problem, index: Array, apart: bool) -> tuple[_Pulled, _Known | None]:
    run, opening, records = follow(audited(ScoredLuck(problem.setup, index)))
    value = problem.measure(run) + opening.missing + records.missing.sum()
    sides = opening.sides + records.sides.sum() if apart else jnp.zeros(())
    if not run.steps:
        records = records._replace(weights=[], blind=[])
    if not opening.blind and not records.blind:
        return _Pulled(value, sides), None
    run, statistic = lax.stop_gradient((run, problem.statistic))
    return (
        _Pulled(value, sides, (opening.score, records.score), (opening.weights, records.weights)),
        _Known(run.total[:-1], so_far(statistic, run), (opening.blind, records.blind)),
    )


def _linearised(
    replicate: Callable[..., Any], vector: Array, indices: Array, each_its_own: bool
) -> tuple[_Pulled, Callable[[_Pulled], Array], _Known | None]:
    """`jax.vjp` over a block, with the replicates last in all that goes in and comes out."""
    if not each_its_own:
        outputs, back, known = jax.vjp(
            lambda vector: _by_lanes(lambda index: replicate(vector, index), indices),
            vector,
            has_aux=True,
        )
        return outputs, lambda pulls: back(pulls)[0], known
    outputs, backs, known = _by_lanes(
        lambda index: jax.vjp(lambda vector: replicate(vector, index), vector, has_aux=True),
        indices,
    )
    return outputs, lambda pulls: _by_lanes(lambda back, own: back(own)[0], backs, pulls), known


def _by_lanes(function: Callable[..., Any], *batched: Any) -> Any:
    """`over_replicates` on the last axis. XLA cancels these moves against those inside it."""
    results = over_replicates(function, *jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), batched))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), results)


def _scored_pulls(
    problem: Problem, indices: Array, counted: Array, outputs: _Pulled, known: _Known, last: int
) -> tuple[Callable[[Array], tuple[Any, Any]], Array]:
    """What multiplies the scores and the weights in each backward pass, and whether a jump broke.

    A jump may break a model, as by taking an animal where there is none. Its NaN must reach the
    parameters that move that draw and no others, so the `last` pass looks for them.
    """
    values, steps = outputs.value, np.arange(problem.setup.steps)[:, None, None]
    chosen = jumps.choose(problem.setup, indices, *known.blind)
    effects = jumps.effects(problem.outcome, indices, chosen, values)
    broken = ~jnp.isfinite(effects).all(0) & counted[None]
    # Marks of unequal sizes cannot cancel.
    marks = jnp.where(broken, np.sqrt(2 + np.arange(len(indices))), 0.0)

    def pulls(turn: Array) -> tuple[Any, Any]:
        used = counted & (turn < len(values))
        start, later = _surprises(values[turn], known.total, known.settled[:, turn])
        amounts = jnp.where(
            turn == last, marks, jnp.where(used[None] & ~broken, effects[turn], 0.0)
        )
        opening, records = outputs.weights
        return (jnp.where(used, start, 0.0), jnp.where(used, later, 0.0)), (
            jumps.placed(chosen, amounts, opening, -1),
            jumps.placed(chosen, amounts, records, steps),
        )

    return pulls, broken.any()


def _surprises(value: Array, total: Array, settled: Array) -> tuple[Array, Array]:
    """What the baseline leaves unexplained at the start, and at each step."""
    # The start is drawn before any state is known, so only the other half's mean is fair.
    others = jnp.repeat(value.reshape(2, -1).mean(1)[::-1], len(value) // 2)
    at_start = value - jnp.where(jnp.isfinite(others), others, 0.0)
    return at_start, value[None] - predict(value, total, settled) if total.size else total
