"""A statistic and its gradient, summed over one block of replicates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop.random.philox import streams, uniform_at
from diffpop.simulation.baseline import predict, so_far
from diffpop.simulation.frozen import Frozen
from diffpop.simulation.path import Setup, follow
from diffpop.simulation.runs import Run
from diffpop.simulation.score import ACROSS_A_STEP, Record, ScoredLuck
from diffpop.simulation.tangents import refuse_derivative
from diffpop.simulation.thresholds import has_threshold, smoothed


class Problem(eqx.Module):
    """A statistic, and the runs to average it over."""

    setup: Setup
    statistic: Frozen

    def measure(self, run: Run) -> Array:
        """The statistic of one run, flattened. It is NaN if the run broke."""
        setup, value = self.setup, self.statistic(run)
        noisy = setup.demographic or setup.environmental
        if noisy and not setup.whole:
            if has_threshold(self.statistic):
                if setup.relaxed:
                    value = smoothed(self.statistic, run, setup.demographic)
                else:
                    value += refuse_derivative(ACROSS_A_STEP.format("The statistic"), run.total)
            for name, function in setup.observers.items():
                if has_threshold(function):
                    value += refuse_derivative(_IN_OBSERVER.format(name), run.total)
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


class _Jumps(NamedTuple):
    """The blind draws chosen in one replicate, and one over the chance of choosing each."""

    time: Array
    draw: Array
    scale: Array


def value_sums(problem: Problem, indices: Array, counted: Array) -> Sums:
    values = jnp.where(counted[:, None], jax.vmap(problem.outcome)(indices), 0.0)
    return Sums(values.sum(0), jnp.square(values).sum(0))


def gradient_sums(parts: tuple[Problem, Problem, bool], indices: Array, counted: Array) -> Sums:
    """Sums with the gradient for the first of two parts of a problem.

    The flag asks for each replicate's own gradient, whose squares give standard errors.
    """
    moving, fixed, apart = parts
    problem, size = eqx.combine(moving, fixed), len(indices)

    def replicate(moving: Problem, index: Array) -> tuple[Any, Any]:
        problem = eqx.combine(moving, fixed)
        run, opening, records = follow(ScoredLuck(problem.setup, index))
        jumps, weights = _choose_jumps(problem.setup, index, opening, records)
        scores = jnp.concatenate([opening.score[None], records.score])
        return (problem.measure(run), scores, weights), (run, jumps, records.blind)

    def block(moving: Problem) -> tuple[Any, Any]:
        return jax.vmap(replicate, (0 if apart else None, 0))(moving, indices)

    if apart:
        moving = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), moving)
    (values, scores, _), pull_back, (runs, jumps, draws) = jax.vjp(block, moving, has_aux=True)
    effects = _jump_effects(problem, indices, jumps, values)
    is_scored = draws and problem.setup.steps
    settled = jax.vmap(lambda run: so_far(problem.statistic, run))(runs) if is_scored else None

    def gradient_of(output: Array) -> tuple[Any, Any]:
        value = values[:, output]
        surprise = jnp.broadcast_to(value[:, None], scores.shape)
        if settled is not None:
            expected = predict(value, runs.total[:, :-1].T, settled[:, :, output].T)
            # The start is drawn before any state is known, so only the other half's mean is fair.
            others = jnp.repeat(value.reshape(2, -1).mean(1)[::-1], size // 2)
            others = jnp.where(jnp.isfinite(others), others, 0.0)
            surprise = surprise - jnp.concatenate([others[None], expected]).T
        direct = jnp.broadcast_to(jnp.arange(values.shape[1]) == output, values.shape)
        pulls = (direct.astype(values.dtype), surprise, effects[..., output])
        (gradient,) = pull_back(tuple(jnp.where(counted[:, None], pull, 0.0) for pull in pulls))
        if not apart:
            return gradient, None
        return jax.tree.map(lambda each: each.sum(0), gradient), jax.tree.map(
            lambda each: jnp.square(each).sum(0), gradient
        )

    gradients = lax.map(gradient_of, jnp.arange(values.shape[1]))
    kept = jnp.where(counted[:, None], values, 0.0)
    return Sums(kept.sum(0), jnp.square(kept).sum(0), *gradients)


def _choose_jumps(
    setup: Setup, index: Array, opening: Record, records: Record
) -> tuple[_Jumps, Array]:
    """Choose blind draws to stand for them all, and give each one's weight.

    Each choice is of a step, from its own part of the run, and then of one blind draw in that step
    or at the start. Every call of `chance` has an equal share, so that a lone quota is not lost
    among a life table's zeros.
    """
    # A small model can afford more second runs, and a whole quota's derivative needs them.
    tries = 4 if setup.initial.size <= 4 else 1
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
            return jax.vmap(problem.outcome)(indices, jump)

        jumped = jnp.swapaxes(lax.map(one_try, (jumps.time.T, jumps.draw.T)), 0, 1)
        scale = jumps.scale[..., None]
        return jnp.where(scale > 0, (jumped - values[:, None]) * scale, 0.0)

    nothing = jnp.zeros((*jumps.scale.shape, values.shape[1]))
    return lax.cond(jnp.any(jumps.scale > 0), second_runs, lambda: nothing)
