"""A statistic and its gradient, summed over one block of replicates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop.random.philox import streams, uniform_at
from diffpop.simulation.audit import audited
from diffpop.simulation.baseline import predict, so_far
from diffpop.simulation.frozen import Frozen
from diffpop.simulation.lanes import over_replicates
from diffpop.simulation.path import Setup, follow
from diffpop.simulation.runs import Run
from diffpop.simulation.score import ACROSS_A_STEP, Record, ScoredLuck
from diffpop.simulation.tangents import no_derivative, refuse_derivative
from diffpop.simulation.thresholds import smoothed, thresholded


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
            stand_ins = [run.total] * len(function.program.jaxpr.invars)
            for leaf in thresholded(function, stand_ins):
                if continuous:
                    value += refuse_derivative(_IN_OBSERVER.format(name), leaf)
                elif leaf is not run.total:
                    value += no_derivative(leaf).sum()
        return value.ravel() * jnp.where(run.valid, 1.0, jnp.nan)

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
    """What a replicate gives to be differentiated. The last three are absent if none is scored."""

    value: Array
    sides: Array
    opening_score: Any = None
    scores: Any = None
    weights: Any = None


class _Jumps(NamedTuple):
    """The blind draws chosen in one replicate, and one over the chance of choosing each."""

    time: Array
    draw: Array
    scale: Array


def value_sums(problem: Problem, indices: Array, counted: Array) -> Sums:
    values = jnp.where(counted[:, None], over_replicates(problem.outcome, indices), 0.0)
    return Sums(values.sum(0), jnp.square(values).sum(0))


def gradient_sums(parts: tuple[Problem, Problem, bool], indices: Array, counted: Array) -> Sums:
    """Sums with the gradient for the first of two parts of a problem.

    The flag asks for each replicate's own gradient, whose squares give standard errors.
    """
    moving, fixed, apart = parts
    problem, size = eqx.combine(moving, fixed), len(indices)

    def replicate(moving: Problem, index: Array) -> tuple[Any, Any]:
        problem = eqx.combine(moving, fixed)
        run, opening, records = follow(audited(ScoredLuck(problem.setup, index)))
        value = problem.measure(run) + opening.missing + records.missing.sum()
        sides = opening.sides + records.sides.sum() if apart else jnp.zeros(())
        if not opening.blind and not records.blind:
            return _Pulled(value, sides), None
        jumps, weights = _choose_jumps(problem.setup, index, opening, records)
        run = lax.stop_gradient(run)
        known = (run.total[:-1], so_far(lax.stop_gradient(problem.statistic), run))
        return _Pulled(value, sides, opening.score, records.score, weights), (jumps, known)

    def block(moving: Problem) -> tuple[Any, Any]:
        if apart:
            return over_replicates(replicate, moving, indices)
        return over_replicates(lambda index: replicate(moving, index), indices)

    if apart:
        moving = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), moving)
    outputs, pull_back, scored = jax.vjp(block, moving, has_aux=True)
    values, entries = outputs.value, outputs.value.shape[1]
    kept = jnp.where(counted[:, None], values, 0.0)
    effects = None if scored is None else _jump_effects(problem, indices, scored[0], values)

    def gradient_of(output: Array) -> tuple[Any, ...]:
        """The gradient of one entry of the statistic. One past the last stands for the sides."""
        value, is_entry = values[:, output], output < entries
        direct = jnp.broadcast_to(jnp.arange(entries) == output, values.shape).astype(float)
        pulls = _Pulled(direct, jnp.broadcast_to(~is_entry, size).astype(float))
        if effects is not None:
            surprises = (*_surprises(value, *scored[1], output), effects[..., output])
            pulls = _Pulled(*pulls[:2], *(jnp.where(is_entry, each, 0.0) for each in surprises))
        (each,) = pull_back(jax.tree.map(lambda pull: jnp.where(counted, pull.T, 0.0).T, pulls))
        if not apart:
            return (each,)
        terms = (
            lambda g: jnp.where(is_entry, g, g > 0),
            lambda g: jnp.where(is_entry, g * g, g < 0),
            lambda g: (g.T * kept[:, output]).T,
        )
        return tuple(jax.tree.map(lambda g, term=term: term(g).sum(0), each) for term in terms)

    gradients = lax.map(gradient_of, jnp.arange(entries + apart))
    sides = jax.tree.map(lambda a, b: jnp.stack([a[-1], b[-1]]), *gradients[:2]) if apart else None
    gradients = jax.tree.map(lambda rows: rows[:entries], gradients)
    return Sums(kept.sum(0), jnp.square(kept).sum(0), *gradients)._replace(sides=sides)


def _surprises(value: Array, total: Array, settled: Array, output: Array) -> tuple[Array, Array]:
    """What the baseline leaves unexplained at the start, and at each step."""
    # The start is drawn before any state is known, so only the other half's mean is fair.
    others = jnp.repeat(value.reshape(2, -1).mean(1)[::-1], len(value) // 2)
    at_start = value - jnp.where(jnp.isfinite(others), others, 0.0)
    if not total.size:
        return at_start, total
    return at_start, (value - predict(value, total.T, settled[:, :, output].T)).T


def _choose_jumps(
    setup: Setup, index: Array, opening: Record, records: Record
) -> tuple[_Jumps, Array]:
    """Choose blind draws to stand for them all, and give each one's weight.

    Each choice is of a step, from its own part of the run, and then of one blind draw in that step
    or at the start. Every call of `chance` has an equal share, so that a lone quota is not lost
    among a life table's zeros.
    """
    # A small model can afford more second runs, and a whole quota's derivative needs them.
    tries = 4 if setup.cells <= 4 else 1
    key, replicate, origin = streams(setup.words, ("_jumps",))[0]
    draws = jnp.arange(2 * tries, dtype=jnp.uint32).reshape(2, tries)
    when, which = uniform_at(key, replicate + index, origin + draws)
    at_start = sum(blind.size for blind in opening.blind)

    def choose(part: Array, when: Array, which: Array) -> tuple[_Jumps, Array]:
        time = jnp.minimum((part + when) / tries * setup.steps, setup.steps - 1).astype(jnp.int32)
        blind, weights = (
            [*start, *(each[time] for each in steps if setup.steps)]
            for start, steps in ((opening.blind, records.blind), (opening.weights, records.weights))
        )
        shares = jnp.concatenate(
            [jnp.zeros(1), *(each / jnp.maximum(each.sum(), 1) for each in blind)]
        )
        edges = jnp.cumsum(shares)
        chosen = jnp.argmax((edges >= which * edges[-1]) & (shares > 0))
        early = chosen <= at_start
        scale = edges[-1] / jnp.maximum(shares[chosen], 1e-30) * jnp.where(early, 1, setup.steps)
        jumps = _Jumps(
            jnp.where(early, -1, time), chosen - 1 - jnp.where(early, 0, at_start), scale / tries
        )
        return jumps, jnp.concatenate([jnp.zeros(1), *weights])[chosen]

    return jax.vmap(choose)(jnp.arange(tries), when, which)


def _jump_effects(problem: Problem, indices: Array, jumps: _Jumps, values: Array) -> Array:
    """What each chosen jump does to the statistic, scaled to stand for the draws not chosen."""

    def second_runs() -> Array:
        def one_try(jump: tuple[Array, Array]) -> Array:
            return over_replicates(problem.outcome, indices, jump)

        jumped = jnp.swapaxes(lax.map(one_try, (jumps.time.T, jumps.draw.T)), 0, 1)
        scale = jumps.scale[..., None]
        return jnp.where(scale > 0, (jumped - values[:, None]) * scale, 0.0)

    nothing = jnp.zeros((*jumps.scale.shape, values.shape[1]))
    return lax.cond(jnp.any(jumps.scale > 0), second_runs, lambda: nothing)
