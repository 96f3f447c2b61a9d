"""The built-in growth laws. In each, `K` is the abundance at which growth stops."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import Value, checked, is_traced, parameter
from diffpop.growth.flows import NEXT_TO_NONE, expm1_over
from diffpop.growth.law import Law


class Exponential(Law):
    """Growth at the same rate per animal, however many there are: f = r.

    Args:
        r: The growth rate per unit time. Negative for a decline.
    """

    r: Value = parameter()

    def per_capita(self, n: Value) -> Array:
        return self.r + jnp.zeros(jnp.shape(n))

    def log_growth(self, n: Value, dt: Value) -> Array:
        return self.per_capita(n) * dt

    def _harvested(self, n: Array, dt: Value, loss: Value) -> Array:
        # Fatti (2012), section 2.
        return n * jnp.exp(self.r * dt) - loss * expm1_over(self.r * dt)


class Logistic(Law):
    """Every added animal slows growth by the same amount: f = r (1 - N / K).

    Args:
        r: The growth rate of a sparse population.
        K: The carrying capacity.
    """

    r: Value = parameter(at_least=0)
    K: Value = parameter(above=0)

    def per_capita(self, n: Value) -> Array:
        return self.r * (1 - jnp.asarray(n) / self.K)

    def log_growth(self, n: Value, dt: Value) -> Array:
        return _logistic_growth(self.r * dt, n / self.K)

    def _harvested(self, n: Array, dt: Value, loss: Value) -> Array:
        # A Riccati equation. `square` is negative when the loss exceeds the largest yield.
        growth = self.r * dt
        square = growth * (growth / 4 - loss / self.K)
        small = jnp.abs(square) < 1e-3
        near = jnp.where(small, square, 0.0)
        angle = jnp.sqrt(jnp.abs(jnp.where(small, 1.0, square)))
        series = 1 - near * (1 / 3 - near * (2 / 15 - near * 17 / 315))
        odd = jnp.where(square > 0, jnp.tanh(angle), jnp.sin(angle)) / angle
        odd = jnp.where(small, series, odd)
        even = jnp.where(small | (square > 0), 1.0, jnp.cos(angle))
        above = even * n + odd * (growth * n / 2 - loss)
        below = even + odd * growth * (n / self.K - 0.5)
        gone = (above < 0) | (below <= 0) | (square <= -(np.pi**2))
        return jnp.where(gone, 0.0, above / jnp.where(gone, 1.0, below))

    def _fastest(self) -> Value:
        return self.K / 2


class ThetaLogistic(Law):
    """Crowding that bites late, as in large mammals: f = r (1 - (N / K)^theta).

    Cromsigt et al. (2002) call it the Fowler model; Law et al., the generalised logistic.

    Args:
        r: The growth rate of a sparse population.
        K: The carrying capacity.
        theta: 1 gives the logistic. The larger it is, the nearer to `K` growth stays at `r`.
    """

    r: Value = parameter(at_least=0)
    K: Value = parameter(above=0)
    theta: Value = parameter(above=0)

    def per_capita(self, n: Value) -> Array:
        # The cap keeps the rate finite far above K, where any step empties the population anyway.
        power = jnp.minimum(self.theta * _log_ratio(n, self.K), 40.0)
        return -self.r * jnp.where(n == 0, -1.0, jnp.expm1(power))

    def log_growth(self, n: Value, dt: Value) -> Array:
        power = self.theta * _log_ratio(n, self.K)
        return -_log_slowing(power, self.theta * self.r * dt) / self.theta

    def _fastest(self) -> Value:
        return self.K * jnp.exp(-jnp.log1p(self.theta) / self.theta)


class Gompertz(Law):
    """Growth that falls with the logarithm of abundance: f = r log(K / N).

    Args:
        r: The rate of return to `K`. It is no upper limit: sparse populations grow faster.
        K: The carrying capacity.
    """

    r: Value = parameter(at_least=0)
    K: Value = parameter(above=0)

    def per_capita(self, n: Value) -> Array:
        return -self.r * _log_ratio(n, self.K)

    def log_growth(self, n: Value, dt: Value) -> Array:
        return jnp.expm1(-self.r * dt) * _log_ratio(n, self.K)

    def _fastest(self) -> Value:
        return self.K / np.e


class BevertonHolt(Law):
    """Getz's generalised Beverton-Holt law: f = r - log(1 + (exp(r) - 1) (N / K)^theta).

    A Ricker step of length 1 is the map N' = lambda N / (1 + (N / c)^theta) of Getz (1996), with
    lambda = exp(r) and c = K / (lambda - 1)^(1 / theta).

    Args:
        r: The growth rate of a sparse population.
        K: The carrying capacity.
        theta: How abruptly crowding sets in. 1 gives Beverton and Holt's own law.
    """

    r: Value = parameter(at_least=0)
    K: Value = parameter(above=0)
    theta: Value = parameter(above=0, default=1.0)

    def per_capita(self, n: Value) -> Array:
        slowing = _log_slowing(self.theta * _log_ratio(n, self.K), self.r)
        return jnp.where(n == 0, self.r, -slowing)


class Ramp(Law):
    """Exponential growth up to a threshold, then a straight fall to no growth at `K`.

    f = r min(1, (K - N) / (K - threshold)): equation 6 of Law, Fike and Lent.

    Args:
        r: The growth rate below the threshold.
        K: The carrying capacity.
        threshold: The abundance at which crowding begins, below `K`. 0 gives the logistic.
    """

    r: Value = parameter(at_least=0)
    K: Value = parameter(above=0)
    threshold: Value = parameter(at_least=0)

    def __check_init__(self) -> None:
        _check_threshold(self)

    def per_capita(self, n: Value) -> Array:
        onset = _below_capacity(self)
        return self.r * jnp.where(n <= onset, 1.0, (self.K - n) / (self.K - onset))

    def log_growth(self, n: Value, dt: Value) -> Array:
        growth, onset = self.r * dt, _below_capacity(self)
        headroom = jnp.log(jnp.where(n < onset, onset / n, 1.0))
        crowded = headroom <= growth
        rest = jnp.where(crowded, growth - headroom, 0.0) * self.K / (self.K - onset)
        after = _logistic_growth(rest, jnp.where(n < onset, onset, n) / self.K)
        return jnp.where(crowded, headroom + after, growth)

    def _fastest(self) -> Value:
        return jnp.maximum(_below_capacity(self), self.K / 2)


class Allee(Law):
    """Logistic growth that fails when animals are too few to find mates or defend themselves.

    f = r (1 - N / K) (N - threshold) / (N + threshold).

    Args:
        r: The growth rate with neither crowding nor scarcity. A vanishing population falls at `r`.
        K: The carrying capacity.
        threshold: The abundance below which the population declines. 0 gives the logistic.
    """

    r: Value = parameter(at_least=0)
    K: Value = parameter(above=0)
    threshold: Value = parameter(at_least=0)

    def __check_init__(self) -> None:
        _check_threshold(self)

    def per_capita(self, n: Value) -> Array:
        critical = _below_capacity(self)
        total = jnp.where(n + critical == 0, 1.0, n + critical)
        return self.r * (1 - n / self.K) * (1 - 2 * critical / total)


def _log_ratio(n: Value, capacity: Value) -> Array:
    return jnp.log(jnp.where(n == 0, NEXT_TO_NONE, n)) - _log(capacity)


@jax.custom_jvp
def _log(x: Value) -> Array:
    """The logarithm, with a second derivative that never forms 1 / x², which can overflow."""
    return jnp.log(x)


_log.defjvps(lambda change, result, _: change * jnp.exp(-result))


def _logistic_growth(growth: Value, fullness: Value) -> Array:
    return -jnp.log(jnp.exp(-growth) - fullness * jnp.expm1(-growth))


def _log_slowing(power: Array, growth: Value) -> Array:
    """log(exp(-growth) + exp(power) (1 - exp(-growth))), accurate at any size of either."""
    shift = jnp.where(growth > 0, jnp.maximum(-growth, power - 30), 0.0)
    shift = jax.lax.stop_gradient(jnp.where(jnp.abs(power) < 0.5, 0.0, shift))
    weight = -jnp.expm1(-growth)
    rest = weight * jnp.expm1(jnp.minimum(power - shift, 40.0))
    return shift + jnp.log1p((jnp.expm1(-growth - shift) + weight) + rest)


def _below_capacity(law: Ramp | Allee) -> Array:
    """The threshold, held under K: a fit or a covariate may move the two past each other."""
    return jnp.minimum(law.threshold, law.K * (1 - 1e-6))


def _check_threshold(law: Ramp | Allee) -> None:
    if is_traced(law):
        return
    threshold, capacity = checked("threshold", law.threshold), checked("K", law.K)
    if np.all(capacity > 0) and np.any(threshold >= capacity):
        raise InputError(
            f"{type(law).__name__}: threshold must be below K ({capacity}), not {threshold}."
        )
