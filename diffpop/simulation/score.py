"""Draws that keep the evidence for an unbiased gradient.

Most draws are scored: the slope of their log-probability is kept. A score is blind where an outcome
all but never happens, as at a rate of 0 or 1 or with a whole-number quota. For such a draw the
derivative is a known weight times the effect of one more (or one fewer) animal, which a second run
with that one jump measures (Pflug 1996, "Optimization of Stochastic Models", on weak derivatives).
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop.simulation.chance import Chance, share_of
from diffpop.simulation.path import Luck, Setup
from diffpop.simulation.relaxed import ramp, smooth_binomial, smooth_poisson
from diffpop.simulation.tangents import differentiated, no_derivative, refuse_derivative

# Below this mean, or this close to a whole number, a jump is less noisy than a score.
_RARE = 1e-3
_NEARLY_WHOLE = 0.02

ACROSS_A_STEP = (
    "{} has a threshold on continuous abundance, which the score estimator cannot see, so its "
    'gradient would be wrong. Pass estimator="relaxed", or count whole animals by giving the model '
    "demographic noise."
)


class Evidence(NamedTuple):
    """What one draw says of the gradient. Only the derivatives of `score` and `weight` matter."""

    score: Array
    # For a blind draw, what multiplies the effect of its jump.
    weight: Array
    blind: Array


class Record(NamedTuple):
    """A step's score, and the weights and blindness of each call's draws, flattened."""

    score: Array
    weights: list[Array]
    blind: list[Array]


class ScoredLuck(Luck):
    """Keeps a `Record` of each step. Given `jump`, a time and a draw, it makes that draw jump."""

    def __init__(self, setup: Setup, index: Array, jump: tuple[Array, Array] | None = None) -> None:
        super().__init__(setup, index)
        self._jump = jump
        self.open(jnp.int32(-1))

    def chance(self, name: str, time: Array) -> Chance:
        kind = _Relaxed if self.setup.relaxed else _Scored
        return kind(self, name, time)

    def open(self, time: Array) -> None:
        self._time = time
        self._record = Record(jnp.zeros(()), [], [])

    def close(self) -> Record:
        return self._record

    def after(self, counts: Array) -> Array:
        return self.discrete(counts) if self.setup.whole else counts

    def discrete(self, whole: Array) -> Array:
        """A whole number cannot change a little: whatever moves it directly has no derivative."""
        self._record = self._record._replace(score=self._record.score + no_derivative(whole).sum())
        return lax.stop_gradient(whole)

    def hits(self, shape: tuple[int, ...]) -> Array | None:
        """Which entry of the next draw, if any, is the one to jump."""
        if self._jump is None:
            return None
        draws = sum(blind.size for blind in self._record.blind) + jnp.arange(math.prod(shape))
        return ((self._jump[0] == self._time) & (self._jump[1] == draws)).reshape(shape)

    def keep(self, evidence: Evidence) -> None:
        score, weights, blind = self._record
        self._record = Record(
            score + evidence.score.sum(),
            [*weights, evidence.weight.ravel()],
            [*blind, evidence.blind.ravel()],
        )


class _Scored(Chance):
    def __init__(self, luck: ScoredLuck, name: str, time: Array) -> None:
        super().__init__(luck.address(name, time), luck.setup.demographic, luck.setup.environmental)
        self._luck = luck

    def _lots(self, kind: str, shape: tuple[int, ...]) -> tuple[Array, Array | None]:
        return self._uniforms(kind, shape), self._luck.hits(shape)

    def _binomial(self, lots: Any, n: Array, p: Array) -> tuple[Array, Any]:
        return _trials(lots, super()._binomial(lots[0], n, p)[0], n, p)

    def _event(self, lots: Any, n: Array, p: Array) -> tuple[Array, Any]:
        return _trials(lots, super()._event(lots[0], n, p)[0], n, p)

    def _poisson(self, lots: Any, rate: Array) -> tuple[Array, Any]:
        count, fixed = super()._poisson(lots[0], rate)[0], lax.stop_gradient(rate)
        rare = fixed < _RARE
        slope = jnp.where(rare, 0.0, count / jnp.where(rare, 1.0, fixed) - 1)
        return _weighed(lots, count, rate, slope, rare * 1.0, jnp.ones_like(count))

    def _round(self, lots: Any, amount: Array) -> tuple[Array, Any]:
        count, fixed = super()._round(lots[0], amount)[0], lax.stop_gradient(amount)
        fraction, up = fixed - jnp.floor(fixed), count > fixed
        near = jnp.minimum(fraction, 1 - fraction) < _NEARLY_WHOLE
        slope = (count - fixed) / jnp.where(near, 1.0, fraction * (1 - fraction))
        jump = jnp.where(up, -1.0, 1.0)
        return _weighed(lots, count, amount, jnp.where(near, 0.0, slope), near * jump, jump)

    def _sample(self, counts: Array, number: Array, axes: tuple[int, ...]) -> Array:
        return super()._sample(self._luck.discrete(counts), self._luck.discrete(number), axes)

    def _below(self, value: Array, limit: Array) -> Array:
        if self.environmental and not self.demographic:
            # Noise carries continuous abundance across the cut-off, which no path's slope sees.
            value = value + refuse_derivative(ACROSS_A_STEP.format("A process"), value)
        if self.demographic:
            self._luck.discrete(value)
        return super()._below(value, limit)

    def _keep(self, draw: Array, evidence: Evidence | None) -> Array:
        if evidence is not None:
            self._luck.keep(evidence)
        return draw


class _Relaxed(_Scored):
    """Individuals' luck by smooth stand-ins. Events and kinds of year are still scored."""

    def _binomial(self, lots: Any, n: Array, p: Array) -> tuple[Array, None]:
        return smooth_binomial(lots[0], n, p), None

    def _poisson(self, lots: Any, rate: Array) -> tuple[Array, None]:
        return smooth_poisson(lots[0], rate), None

    def _round(self, lots: Any, amount: Array) -> tuple[Array, None]:
        return amount, None

    def _sample(self, counts: Array, number: Array, axes: tuple[int, ...]) -> Array:
        return share_of(counts, number, axes)

    def _below(self, value: Array, limit: Array) -> Array:
        return ramp(limit - value)


def _trials(lots: Any, count: Array, n: Array, p: Array) -> tuple[Array, Evidence]:
    """The evidence of `count` successes in `n` trials."""
    trials, fixed = lax.stop_gradient((n, p))
    rarer = jnp.minimum(fixed, 1 - fixed)
    rare, high = trials * rarer < _RARE, fixed > 0.5
    slope = jnp.where(rare, 0.0, count - trials * fixed) / jnp.where(
        rarer > 0, fixed * (1 - fixed), 1.0
    )
    weight = jnp.where(rare, jnp.where(high, -count, trials - count), 0.0) / (1 - rarer)
    count, evidence = _weighed(lots, count, p, slope, weight, jnp.where(high, -1.0, 1.0))
    return count, evidence._replace(score=evidence.score + no_derivative(n))


def _weighed(
    lots: Any, count: Array, rate: Array, slope: Array, weight: Array, jump: Array
) -> tuple[Array, Evidence]:
    blind = (weight != 0) & (differentiated(rate) > 0)
    jumped = count if lots[1] is None else count + jnp.where(lots[1], jump, 0.0)
    return jumped, Evidence(slope * rate, weight * rate, blind)
