"""Plausible populations: one for each replicate, from any model of the family."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffpop._errors import held_warnings
from diffpop._parameters import Value, parameter
from diffpop.assessment.candidates import Candidate
from diffpop.data import Surveys
from diffpop.growth import Law, ThetaLogistic
from diffpop.inference import Fit
from diffpop.inference.forecasting import environmental_sd
from diffpop.inference.uncertainty import generator


class NetGrowth(Law):
    """A steady trend beside theta-logistic growth. Every model of the family is a case of it."""

    crowded: ThetaLogistic
    trend: Value = parameter()

    def per_capita(self, n: Value) -> Array:
        return self.trend + self.crowded.per_capita(n)

    def log_growth(self, n: Value, dt: Value) -> Array:
        return self.trend * dt + self.crowded.log_growth(n * jnp.exp(self.trend * dt / 2), dt)


class Futures(NamedTuple):
    """Growth after recorded deaths, and abundance today. Each array has one entry a replicate."""

    trend: np.ndarray
    r: np.ndarray
    K: np.ndarray
    theta: np.ndarray
    process_sd: np.ndarray
    today: np.ndarray


class Turnover(NamedTuple):
    """The yearly rate of recorded deaths, and the variance of one animal's contribution."""

    death_rate: float
    variance: float


def present_time(surveys: Surveys) -> float:
    """The time of the last row with a survey or a record of losses."""
    recorded = [~np.isnan(getattr(surveys, kind)) for kind in surveys.losses]
    return float(surveys.time[np.any([surveys.made, *recorded], axis=0)][-1])


def draw_futures(
    candidate: Candidate,
    turnover: Turnover,
    process_sd: float | None,
    max_rate: float | None,
    count: int,
    key: Any,
    bayes: bool,
) -> tuple[Futures, tuple[str, ...]]:
    """Populations that fit the counts under one model, and any warnings from sampling them."""
    fits, parts, cautions = candidate.fits, [], []
    random = generator(key)
    support = np.exp([fit.loglik - candidate.fit.loglik for fit in fits])
    for index, fit in enumerate(fits):
        own = jax.random.fold_in(key, index)
        if bayes:
            draws, said = _posterior_draws(fit, own)
            cautions += said
        else:
            draws = fit.draws(max(int(count * support[index] / support.sum()), 500), key=own)
        if process_sd:
            draws = _with_unseen_noise(fit, draws, process_sd, random)
        draws = _doubting_a_rise(fit, _possible(draws, max_rate), random)
        parts.append(_net_of_deaths(fit, draws, turnover, random))
    return mixed(parts, support / support.sum(), count, random), tuple(dict.fromkeys(cautions))


def mixed(
    parts: Sequence[Futures], weights: Any, count: int, random: np.random.Generator
) -> Futures:
    """`count` futures, shared among the parts in proportion to their weights."""
    edges = np.round(np.cumsum([0.0, *weights]) * count).astype(int)
    picked = [
        np.array(part)[:, np.resize(random.permutation(len(part.today)), share)]
        for part, share in zip(parts, np.diff(edges), strict=True)
    ]
    return Futures(*np.hstack(picked)[:, random.permutation(count)])


def _posterior_draws(fit: Fit, key: Any) -> tuple[dict[str, Any], list]:
    from diffpop.bayes import sample

    with held_warnings():  # They go into the report.
        posterior = sample(
            fit.problem.form.law, fit.surveys, key=key, progress=False, **vars(fit.options)
        )
    return posterior.draws, [w for w in posterior.warnings if w not in fit.surveys.warnings]


def _with_unseen_noise(
    fit: Fit, draws: dict[str, Any], process_sd: float, random: np.random.Generator
) -> dict[str, Any]:
    """Draws from a fit with survey error alone, had there also been good and bad years."""
    count = len(draws["abundance"])
    draws = draws | {"process_sd": np.full(count, process_sd)}
    if "K" in draws:
        return draws  # Crowding pulls the population back to its fitted path.
    # A line through a random walk of T years with unit variance misses the drift and the walk's
    # end, with variances 6 / (5 T) and 2 T / 15, and covariance 1 / 10.
    span = fit.time[-1] - max((fit.time[0], *fit.options.breaks))
    spread = [[1.2 / span, 0.1], [0.1, 2 * span / 15]]
    misses = random.multivariate_normal([0, 0], spread, count).T
    drift, end = environmental_sd(fit.problem, draws, 0.0) * misses
    rates = draws["r"].reshape(count, -1).copy()
    rates[:, -1] += drift
    return draws | {
        "r": rates.reshape(draws["r"].shape),
        "abundance": draws["abundance"] * np.exp(end),
    }


def _doubting_a_rise(
    fit: Fit, draws: dict[str, Any], random: np.random.Generator
) -> dict[str, Any]:
    """If growth rose, half of the draws go back to the mean rate of the whole record.

    A search for a date often mistakes a run of good years for a lasting rise.
    """
    if not fit.options.breaks:
        return draws
    rates = draws["r"].copy()
    overall = np.average(rates, 1, np.diff([fit.time[0], *fit.options.breaks, fit.time[-1]]))
    back = (random.random(len(rates)) < 0.5) & (overall < rates[:, -1])
    rates[back, -1] = overall[back]
    return draws | {"r": rates}


def _possible(draws: dict[str, Any], max_rate: float | None) -> dict[str, Any]:
    """The draws in which the species does not outgrow its limit."""
    if max_rate is None:
        return draws
    rates = draws["r"].reshape(len(draws["r"]), -1)
    keep = rates.max(axis=1) <= max_rate * (1 + 1e-9)
    return {name: values[keep] for name, values in draws.items()} if keep.any() else draws


def _net_of_deaths(
    fit: Fit, draws: dict[str, Any], turnover: Turnover, random: np.random.Generator
) -> Futures:
    # Recorded deaths were subtracted as they happened, so their luck is not in the fitted noise.
    deaths = turnover.death_rate
    sd = environmental_sd(fit.problem, draws, max(turnover.variance - deaths, 0.0))
    today = _brought_up_to_date(fit, draws, sd, random)
    r, ones = draws["r"].reshape(len(today), -1)[:, -1], np.ones(len(today))
    if "K" not in draws:
        return Futures(r - deaths, 0 * ones, ones, ones, sd * ones, today)
    # Deaths turn a theta-logistic into another, with less r and K, as long as it can still grow.
    theta = draws.get("theta", ones)
    shrink = np.log1p(-deaths / np.maximum(r, deaths * (1 + 1e-12) + 1e-300)) / theta
    folds = (r > deaths) & (np.log(draws["K"]) + shrink > -600)
    capacity = draws["K"] * np.exp(np.where(folds, shrink, 0.0))
    return Futures(-deaths * ~folds, r - deaths * folds, capacity, theta, sd * ones, today)


def _brought_up_to_date(
    fit: Fit, draws: dict[str, Any], sd: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Abundance, carried from the last survey through the losses recorded since."""
    n, begin, end = draws["abundance"], fit.time[-1], present_time(fit.surveys)
    steps = int(np.ceil(end - begin - 1e-9))
    for start in begin + np.arange(steps) * (dt := (end - begin) / max(steps, 1)):
        loss = fit.surveys.losses_between(start, start + dt)
        n = np.asarray(fit.problem.form.law_with(draws).advance(n, dt, loss=loss))
        n = n * np.exp(sd * np.sqrt(dt) * random.standard_normal(len(n)))
    return n
