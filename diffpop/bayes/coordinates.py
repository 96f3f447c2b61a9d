"""The space in which the chains move. It straightens the ridges of a population's posterior.

Counts fix the mean growth rate far better than r or K, and the total noise far better than either
of its parts. So those are coordinates. The priors stay on the parameters themselves: each change
of variables is exact, and brings its Jacobian.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution

from diffpop._parameters import REAL, Value
from diffpop.bayes.density import complete, rough_path
from diffpop.bayes.priors import rate_scale, slot_of, support
from diffpop.bayes.surrogate import information
from diffpop.growth import Allee, Exponential, Gompertz, Logistic, ThetaLogistic
from diffpop.growth.flows import expm1_over
from diffpop.inference.coordinates import bounded, unbounded
from diffpop.inference.form import Form
from diffpop.inference.problem import Problem
from diffpop.inference.series import Series

_FAR = 1e6  # stands in for no bound


class Layout(NamedTuple):
    """What is fixed at compile time."""

    form: Form
    names: tuple[str, ...]  # of the priors
    free: tuple[int, ...]  # the entries of the form's vector that are sampled
    steady: bool  # whether r and the first abundance give way to standard scores
    crowded: bool  # whether K gives way to the log of a return time
    polar: bool  # whether the two standard deviations give way to their total and ratio

    @property
    def latent(self) -> bool:
        """Whether the true abundances must be sampled, for want of an exact filter."""
        return self.form.noise == "both" and not self.form.linear

    @property
    def magnified(self) -> bool:
        """Whether a threshold's scale is finer near the counts, where a little change matters."""
        return self.form.law is Allee and "threshold" in self.names

    @property
    def scored(self) -> list[str]:
        """The parameters whose coordinates are not their own unbounded values."""
        start = "initial" in self.form.slot and self.form.slot["initial"].first in self.free
        return (["r"] + ["K"] * self.crowded + ["initial"] * start) * self.steady


class Frame(NamedTuple):
    """The numbers of one population. From `low` on, each follows the form's vector."""

    series: Series
    guide: Value
    growth: Value  # the counts' mean growth rate
    rate: Value  # the size of a large growth rate
    low: Value
    high: Value
    floor: Value  # for a scored parameter the prior's ends are these, on its unbounded scale
    ceiling: Value
    softness: Value
    centre: Value  # of the prior, on that scale
    spread: Value
    held: Value


def lay_out(
    problem: Problem,
    priors: Mapping[str, Distribution],
    draws: Mapping[str, np.ndarray],
    steps: int,
) -> tuple[Layout, Frame]:
    """The coordinates for a problem, given its priors and their draws, padded to `steps`."""
    form, rate = problem.form, np.float64(rate_scale(problem))
    low, high = np.array([(slot.domain.low, slot.domain.high) for slot in form.entries]).T
    for name, prior in priors.items():
        slot, ends = slot_of(form, name), support(prior)
        low[slot.place] = np.maximum(ends[0], slot.domain.low)
        high[slot.place] = np.minimum(ends[1], slot.domain.high)

    def each(condition: np.ndarray, *names: str) -> bool:
        met = condition & problem.free
        return all(name in form.slot and met[form.slot[name].place].all() for name in names)

    crowded = each(low >= 0, "r", "K")
    steady = crowded or (form.law is Exponential and each(problem.free, "r"))
    polar = each((low == 0) & (high == np.inf), "process_sd", "survey_sd")
    free = tuple(np.flatnonzero(problem.free).tolist())
    layout = Layout(form, tuple(priors), free, steady, crowded, polar)
    floor, ceiling, softness, centre, spread = np.outer([-_FAR, _FAR, 0.1, 0, 1], np.ones(len(low)))
    for name in layout.scored:
        place, real = form.slot[name].place, name == "r" and not crowded
        ends = np.array([-np.inf if real else 0.0, np.inf])
        for soft, hard in ((floor, low), (ceiling, high)):
            soft[place] = np.clip(unbounded(hard[place], *ends), -_FAR, _FAR)
        low[place], high[place], softness[place] = *ends, 0.05 * rate if real else 0.1
        quartiles = np.nanquantile(unbounded(draws[name], *ends), [0.16, 0.5, 0.84], axis=0)
        centre[place], spread[place] = quartiles[1], (quartiles[2] - quartiles[0]) / 2
    entries = low, high, floor, ceiling, softness, centre, spread, problem.held
    growth = np.float64(problem.sizes.rate)
    series = problem.steps.padded(steps)
    return layout, Frame(series, rough_path(series), growth, rate, *entries)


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
    if layout.magnified:
        place = form.slot["threshold"].first
        away = jnp.tanh((entries[place] - jnp.log(frame.guide).mean()) / 3)
        entries[place], jacobian = entries[place] - 2.7 * away, jnp.log(0.1 + 0.9 * away**2)
    if layout.steady:
        entries, slope = _from_scores(entries, frame, layout)
        jacobian += slope
    vector = jnp.stack(entries)
    # The ends of a prior bend a scored parameter only near them, so its ridge stays straight.
    under, over = (frame.floor - vector) / frame.softness, (vector - frame.ceiling) / frame.softness
    under, over, gap = jax.nn.softplus(under), jax.nn.softplus(over), under + over
    points, slopes = bounded(vector + frame.softness * (under - over), frame.low, frame.high)
    slopes += jnp.log(-jnp.expm1(gap)) - under - over
    return _named(points, layout), jacobian + slopes[free].sum()


def positions_near(vectors: np.ndarray, frame: Frame, layout: Layout) -> np.ndarray:
    """Positions with these rows of `unbounded` entries, but a score of 0 for each that has one."""
    form, positions = layout.form, vectors.copy()
    if layout.polar:
        process, survey = form.slot["process_sd"].first, form.slot["survey_sd"].first
        positions[:, process] = np.logaddexp(2 * vectors[:, process], 2 * vectors[:, survey]) / 2
        positions[:, survey] -= vectors[:, process]
    if layout.magnified:
        place = form.slot["threshold"].first
        positions[:, place] += 2.7 * np.tanh(vectors[:, place] - np.log(frame.guide).mean())
    for name in layout.scored:
        positions[:, form.slot[name].place] = 0.0
    if layout.crowded:
        shape = vectors[:, form.slot["theta"].first] if "theta" in form.slot else 0.0
        wait = -vectors[:, form.slot["r"].first] + np.clip(shape, 0.0, 3.0) / 2
        positions[:, form.slot["K"].first] = wait
    return positions[:, list(layout.free)]


def _named(points: Array, layout: Layout) -> dict[str, Array]:
    return {name: points[slot_of(layout.form, name).place] for name in layout.names}


def _params(entries: list[Array], frame: Frame, layout: Layout) -> dict[str, Value]:
    points = bounded(jnp.stack(entries), frame.low, frame.high)[0]
    return complete(_named(points, layout), frame.held, layout.form)


def _from_scores(entries: list[Array], frame: Frame, layout: Layout) -> tuple[list[Array], Array]:
    """The entries with r, K and the first abundance in place of scores, and the log Jacobian."""
    form, r = layout.form, layout.form.slot["r"].first
    first = form.slot["initial"].first if "initial" in layout.scored else None

    def informed(entries: list[Array]) -> tuple[Array, ...]:
        params = _params(entries, frame, layout)
        xx, xg, gg, x_pull, g_pull = information(params, frame.guide, frame.series, form)
        origin = jnp.log(frame.guide[0] / params.get("catchability", 1.0))
        if first is not None:
            xx += frame.spread[first] ** -2
            x_pull += (frame.centre[first] - origin) / frame.spread[first] ** 2
        return origin, xx, xg, gg, x_pull, g_pull

    origin, xx, xg, gg, x_pull, g_pull = informed(
        _with_growth(frame.growth, entries, frame, layout)[0]
    )
    if layout.crowded:
        gg += frame.rate**-2
    else:
        gg += frame.spread[r] ** -2
        g_pull += (frame.centre[r] - frame.growth) / frame.spread[r] ** 2
    firmness = gg * (1 + 1e-12) - xg**2 / xx
    extra = (g_pull - xg * x_pull / xx) / firmness + entries[r] / jnp.sqrt(firmness)
    entries, jacobian = _with_growth(frame.growth + extra, entries, frame, layout)
    if first is not None:
        x_pull -= xg * extra
        if form.law is Allee:
            # Near the threshold paths fly apart, so the start must suit the very law that is run.
            _, xx, _, _, x_pull, _ = informed(entries)
        entries[first] = origin + x_pull / xx + entries[first] / jnp.sqrt(xx)
        firmness *= xx
    return entries, jacobian - jnp.log(firmness) / 2


def _with_growth(
    growth: Value, entries: list[Array], frame: Frame, layout: Layout
) -> tuple[list[Array], Value]:
    """The entries with r and K set to give about this mean growth, and the log Jacobian."""
    form, entries, jacobian = layout.form, list(entries), 0.0
    rates, rate = form.slot["r"], growth
    if layout.crowded:
        capacity, params = form.slot["K"].first, _params(entries, frame, layout)
        animals = jnp.sqrt(frame.guide[1:] * frame.guide[:-1]) / params.get("catchability", 1.0)
        weights = frame.series.dt / frame.series.dt.sum()
        # A theta-logistic has no mean growth if log K is at `level`.
        shaped = "theta" in form.slot and form.slot["theta"].domain != REAL
        shape = params["theta"] if shaped else 1.0
        level = jax.nn.logsumexp(shape * jnp.log(animals), b=weights) / shape
        if form.law is Gompertz:
            level = weights @ jnp.log(animals)
        # The headroom above that has the sign of growth, so their ratio is a positive time.
        wait = entries[capacity]
        headroom = growth * jnp.exp(wait)
        entries[capacity], jacobian = level + headroom / shape, wait - jnp.log(shape)
        rate = -wait - (0.0 if form.law is Gompertz else jnp.log(expm1_over(-headroom)))
        if form.law is Allee:
            threshold = _params(entries, frame, layout)["threshold"]
            mating = weights @ ((animals - threshold) / (animals + threshold))
            rate -= jnp.log(mating**2 + 1e-3) / 2
        elif form.law not in (Logistic, ThetaLogistic, Gompertz):
            # Any other law grows faster or slower than that. The ratio must not depend on r.
            params = _params(entries, frame, layout) | {"r": frame.rate}
            law = form.build({name: params[name] for name in form.law_names})
            actual = weights @ law.per_capita(animals) / frame.rate
            rate -= jnp.log((actual**2 + 0.01) / (jnp.expm1(-headroom) ** 2 + 0.01)) / 2
    entries[rates.first] = rate
    unit = 1.0 if layout.crowded else frame.rate
    for later in range(rates.first + 1, rates.first + int(np.prod(rates.shape))):
        entries[later], jacobian = rate + entries[later] * unit, jacobian + jnp.log(unit)
    return entries, jacobian
