"""Series of counts, estimates and indices."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._parameters import NON_NEGATIVE, POSITIVE, Domain, Value, parameter
from diffpop.observation import _distributions as ours
from diffpop.observation.base import Observation


class _Series(Observation):
    """A series with one true number behind each value."""

    def _truth(self, truth: Array) -> Array:
        if truth.size != self.values.size or truth.squeeze().shape != self.values.squeeze().shape:
            given = "the total" if self.of is None else f"an array of shape {truth.shape}"
            raise InputError(
                f"values has shape {self.values.shape} at each time, but `of` gives {given}. Give "
                "a function that picks what was counted, such as lambda state: state.counts[0, 0]."
            )
        return truth.reshape(self.values.shape)

    def _each(self, name: str) -> Array:
        """A parameter, with a number for each value."""
        value = getattr(self, name)
        if value.size == 1:
            return jnp.broadcast_to(value.reshape(()), self.values.shape)
        try:
            return jnp.broadcast_to(value, self.values.shape)
        except ValueError:
            raise InputError(
                f"{name} has shape {value.shape}, but values has shape {self.values.shape} at each "
                "time. To change with time it needs an entry for every time, gaps included, and "
                "the axes of values, such as (times, 1) for a table."
            ) from None


class _Index(_Series):
    """A series whose values may be a multiple of the truth."""

    _: KW_ONLY
    catchability: Value = parameter(above=0, default=None)

    def _expected(self, truth: Array) -> Array:
        truth = self._truth(truth)
        return truth if self.catchability is None else truth * self._each("catchability")


class Normal(_Index):
    """Estimates with an additive error.

    Args:
        values: A number or an array for each time from 0, with NaN where there was no survey.
        sd: The standard deviation of the error: one number, or the known one of each survey.
        of: What is counted, as a function of a `State`. By default, the total.
        catchability: For an index, what one animal adds to it.

    >>> import diffpop as dp
    >>> calves = dp.observation.Normal([21, 25, 24], sd=3.0, of=lambda state: state.counts[0, 0, 0])
    """

    sd: Value = parameter(above=0)

    def distribution(self, truth: Array) -> dist.Distribution:
        return dist.Normal(self._expected(truth), self._each("sd"), validate_args=False)


class LogNormal(_Index):
    """Estimates with a multiplicative error, whose median is the truth, as in a log-scale fit.

    `sd` is that of the log of a value. The other arguments are as in `Normal`.
    """

    sd: Value = parameter(above=0)
    _support: ClassVar[Domain] = POSITIVE

    def distribution(self, truth: Array) -> dist.Distribution:
        median = self._expected(truth)
        centre = jnp.where(median <= 0, -jnp.inf, jnp.log(jnp.where(median <= 0, 1.0, median)))
        return dist.LogNormal(centre, self._each("sd"), validate_args=False)


class Poisson(_Index):
    """Whole counts whose mean and variance are the truth. The arguments are as in `Normal`."""

    _support: ClassVar[Domain] = NON_NEGATIVE
    _whole: ClassVar[bool] = True

    def distribution(self, truth: Array) -> dist.Distribution:
        return ours.Poisson(self._expected(truth), validate_args=False)


class NegativeBinomial(_Index):
    """Whole counts with variance mean + (`dispersion` mean)². Otherwise as `Poisson`."""

    dispersion: Value = parameter(above=0)
    _support: ClassVar[Domain] = NON_NEGATIVE
    _whole: ClassVar[bool] = True

    def distribution(self, truth: Array) -> dist.Distribution:
        return ours.NegativeBinomial(self._expected(truth), self._each("dispersion"))


class Binomial(_Series):
    """Counts that find each animal with the chance `detection`, and none twice.

    `values` and `of` are as in `Normal`.
    """

    detection: Value = parameter(at_least=0, at_most=1)
    _support: ClassVar[Domain] = NON_NEGATIVE
    _whole: ClassVar[bool] = True

    def distribution(self, truth: Array) -> dist.Distribution:
        return ours.Binomial(self._each("detection"), self._truth(truth), validate_args=False)


class Exact(_Series):
    """A complete census, or a complete record of removals. `values` and `of` are as in `Normal`."""

    _support: ClassVar[Domain] = NON_NEGATIVE

    def distribution(self, truth: Array) -> dist.Distribution:
        return dist.Delta(self._truth(truth), validate_args=False)


class Composition(_Index):
    """Samples of animals sorted into classes, which tell their shares and not their number.

    Each row is multinomial, with its own sum as the size of the sample.

    Args:
        values: A row of counts for each time from 0, or a row of NaN.
        of: The true number in each of those classes, as a function of a `State`.
        catchability: How readily each class is sampled. Only the ratios matter.
    """

    _support: ClassVar[Domain] = NON_NEGATIVE
    _whole: ClassVar[bool] = True

    def check_values(self, name: str) -> None:
        super().check_values(name)
        self._refuse_partial_rows(name)

    def distribution(self, truth: Array) -> dist.Distribution:
        weights = self._expected(truth)
        total = weights.sum(-1, keepdims=True)
        sample = jnp.where(jnp.isnan(self.values), np.zeros(()), self.values).sum(-1)
        shares = weights / jnp.where(total > 0, total, 1.0)
        return ours.Multinomial(shares, sample, validate_args=False)
