"""The space in which the chains move. It straightens the ridges of a population's posterior.

Counts fix the mean growth rate far better than r or K, and the total noise far better than either
of its parts. So those are coordinates. The priors stay on the parameters themselves: each change
of variables is exact, and brings its Jacobian.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from diffpop._parameters import Value
from diffpop.bayes.density import complete, rough_path
from diffpop.bayes.priors import rate_scale, slot_of, support
from diffpop.growth import Gompertz, Logistic, ThetaLogistic
from diffpop.growth._flows import expm1_over
from diffpop.inference.form import Form
from diffpop.inference.problem import Problem
from diffpop.inference.series import Series


class Layout(NamedTuple):
    """What is fixed at compile time."""

    form: Form
    names: tuple[str, ...]  # of the priors
    free: tuple[int, ...]  # the entries of the form's vector that are sampled
    crowded: bool  # whether r and K give way to mean growth and return time
    polar: bool  # whether the two standard deviations give way to their total and ratio

    @property
    def latent(self) -> bool:
        """Whether the true abundances must be sampled, for want of an exact filter."""
        return self.form.noise == "both" and not self.form.linear


class Frame(NamedTuple):
    """The numbers of one population. `low`, `high` and `held` follow the form's vector."""

    series: Series
    guide: Value
    low: Value
    high: Value
    held: Value
    rate: Value


def lay_out(problem: Problem, priors: Mapping[str, Distribution]) -> tuple[Layout, Frame]:
    form = problem.form
    low, high = np.array([(slot.domain.low, slot.domain.high) for slot in form.entries]).T
    for name, prior in priors.items():
        slot, ends = slot_of(form, name), support(prior)
        low[slot.place] = np.maximum(ends[0], slot.domain.low)
        high[slot.place] = np.minimum(ends[1], slot.domain.high)
    logged = problem.free & (low == 0) & (high == np.inf)

    def in_logs(*names: str) -> bool:
        return all(name in form.slot and logged[form.slot[name].place].all() for name in names)

    free = tuple(np.flatnonzero(problem.free).tolist())
    crowded = in_logs("r", "K")
    layout = Layout(form, tuple(priors), free, crowded, in_logs("process_sd", "survey_sd"))
    rate = np.float64(rate_scale(problem))
    return layout, Frame(problem.series, rough_path(problem), low, high, problem.held, rate)


def bounded(value: Value, low: Value, high: Value) -> tuple[Array, Array]:
    """A point between two ends, either of which may be infinite, and the log of its slope."""
    floor, ceiling = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(floor, low, 0.0), jnp.where(ceiling, high, low + 1)
    width = jnp.where(floor & ceiling, high - low, 1.0)
    outward = jnp.where(floor == ceiling, 0.0, jnp.where(floor, value, -value))
    one_end = jnp.where(
        floor, low + jnp.exp(outward), jnp.where(ceiling, high, 0) - jnp.exp(outward)
    )
    point = jnp.where(floor & ceiling, low + width * jax.nn.sigmoid(value), one_end)
    slope = jnp.log(width) - jax.nn.softplus(value) - jax.nn.softplus(-value)
    return jnp.where(floor | ceiling, point, value), jnp.where(floor & ceiling, slope, outward)


def unbounded(point: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The inverse of `bounded`. It is NaN outside the ends."""
    with np.errstate(all="ignore"):
        above = np.where(np.isfinite(low), np.log(point - low), 0.0)
        below = np.where(np.isfinite(high), np.log(high - point), 0.0)
    return np.where(np.isfinite(low) | np.isfinite(high), above - below, point)


def values_at(position: Array, frame: Frame, layout: Layout) -> tuple[dict[str, Array], Array]:
    """The value that each prior is for, and the log Jacobian of the whole change of variables."""
    form, free = layout.form, np.array(layout.free, int)
    entries = list(jnp.zeros(len(form.entries)).at[free].set(position))
    jacobian = jnp.zeros(())
    if layout.polar:
        process, survey = form.slot["process_sd"].first, form.slot["survey_sd"].first
        total, ratio = entries[process], entries[survey]
        entries[process] = total - jax.nn.softplus(2 * ratio) / 2
        entries[survey] = entries[process] + ratio
    if layout.crowded:
        rates, capacity = form.slot["r"], form.slot["K"].first
        params = complete(_named(entries, frame, layout)[0], frame.held, form)
        shape, level = _crowding(params, frame, form)
        growth, wait = entries[rates.first] * frame.rate, entries[capacity]
        # The headroom log(K / level) has the sign of growth, so their ratio is a positive time.
        headroom = growth * jnp.exp(wait)
        entries[capacity] = level + headroom / shape
        log_rate = -wait
        if form.law is not Gompertz:
            log_rate -= jnp.log(expm1_over(-headroom))
        jacobian = wait - jnp.log(shape)
        if form.law not in (Logistic, ThetaLogistic, Gompertz):
            params = complete(_named(entries, frame, layout)[0], frame.held, form)
            log_rate -= _steepness(params, -jnp.expm1(-headroom), frame, form)
        entries[rates.first] = log_rate
        for later in range(rates.first + 1, rates.first + int(np.prod(rates.shape))):
            entries[later] += log_rate
    values, slopes = _named(entries, frame, layout)
    return values, jacobian + slopes[free].sum()


def positions_of(vectors: np.ndarray, frame: Frame, layout: Layout) -> np.ndarray:
    """Positions near these rows of `unbounded` entries: a rough inverse, good for starting."""
    form, positions = layout.form, vectors.copy()
    if layout.polar:
        process, survey = form.slot["process_sd"].first, form.slot["survey_sd"].first
        positions[:, process] = np.logaddexp(2 * vectors[:, process], 2 * vectors[:, survey]) / 2
        positions[:, survey] -= vectors[:, process]
    if layout.crowded:
        rates, capacity = form.slot["r"], form.slot["K"].first
        values = np.where(np.isnan(frame.held), np.exp(np.minimum(vectors, 700)), frame.held)
        named = {name: values[:, slot.first, None] for name, slot in form.slot.items()}
        shape, level = (np.ravel(part) for part in _crowding(named, frame, form, np))
        headroom = np.clip(shape * (vectors[:, capacity] - level), -30, 300) + 1e-9
        slowing = headroom if form.law is Gompertz else -np.expm1(-headroom)
        growth = values[:, rates.first] * slowing
        positions[:, rates.place] = (vectors[:, rates.place].T - vectors[:, rates.first]).T
        positions[:, rates.first] = growth / frame.rate
        positions[:, capacity] = np.log(headroom / growth)
    return positions[:, list(layout.free)]


def _named(entries: list[Array], frame: Frame, layout: Layout) -> tuple[dict[str, Array], Array]:
    points, slopes = bounded(jnp.stack(entries), frame.low, frame.high)
    return {name: points[slot_of(layout.form, name).place] for name in layout.names}, slopes


def _levels(params: Mapping[str, Value], frame: Frame, xp: Any) -> tuple[Value, Value]:
    """The animals in the middle of each step, and its share of the time."""
    middle = xp.sqrt(frame.guide[1:] * frame.guide[:-1]) / params.get("catchability", 1.0)
    return middle, frame.series.dt / frame.series.dt.sum()


def _crowding(params: Mapping[str, Value], frame: Frame, form: Form, xp: Any = jnp) -> tuple:
    """The shape of a theta-logistic like the law, and the log K at which its mean growth is 0."""
    animals, weights = _levels(params, frame, xp)
    if form.law is Gompertz:
        return 1.0, (weights * xp.log(animals)).sum(axis=-1)
    positive = "theta" in form.slot and form.slot["theta"].domain.low >= 0
    shape = params["theta"] if positive else 1.0
    top = animals.max(axis=-1, keepdims=True)
    mean = (weights * xp.exp(shape * xp.log(animals / top))).sum(axis=-1, keepdims=True)
    return shape, (xp.log(top) + xp.log(mean) / shape)[..., 0]


def _steepness(params: Mapping[str, Value], expected: Array, frame: Frame, form: Form) -> Array:
    """The log of how much faster the law itself grows than that theta-logistic."""
    animals, weights = _levels(params, frame, jnp)
    # It must not depend on r, or shifting log r by it would need a Jacobian.
    law = form.build({name: params[name] for name in form.law_names} | {"r": frame.rate})
    actual = (weights * law.per_capita(animals)).sum() / frame.rate
    return jnp.log((actual**2 + 0.01) / (expected**2 + 0.01)) / 2
