"""The family of models behind an assessment, its noise structure and its weights."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from diffpop._errors import InputError
from diffpop._runtime.threads import Pool
from diffpop.data import Surveys
from diffpop.growth import Exponential, Law, Logistic, ThetaLogistic
from diffpop.inference import Fit, compare
from diffpop.inference.comparison import ranked
from diffpop.inference.form import Options
from diffpop.inference.problem import prepare
from diffpop.inference.search import solve

FEWEST_SURVEYS = 5
CHANGE = "Change in growth"
_LAWS = {
    "Theta-logistic": ThetaLogistic,
    "Logistic": Logistic,
    CHANGE: Exponential,
    "Exponential": Exponential,
}
# A date this much less likely than the best is outside the 95% interval.
_DATE_DROP = 1.92
_MOST_DATES = 6
_SAME_CHANGE_YEARS = 5


class Noise(NamedTuple):
    """How the scatter of the counts is read, and why.

    `process_sd` is for the forecasts of fits that have none, where the counts allow some.
    """

    structure: str
    scale: str
    reason: str
    process_sd: float | None = None


@dataclasses.dataclass(frozen=True)
class Candidate:
    """One model of the family.

    Attributes:
        fits: The fit; or, for a change in growth, one for each plausible date, the best first.
        excluded: Why the advice does not rest on it, if it does not.
        held: Whether r is held at the species' limit, because the free fit went past it.
    """

    name: str
    fits: tuple[Fit, ...]
    weight: float = 0.0
    excluded: str | None = None
    held: bool = False

    @property
    def fit(self) -> Fit:
        return self.fits[0]

    @property
    def fastest(self) -> float:
        return float(np.max(self.fit.params["r"]))


def choose_noise(surveys: Surveys, asked: str | None) -> Noise:
    """The noise structure that the counts support. In doubt, the one with the wider forecasts."""
    scale = "log" if np.all(surveys.count[surveys.made] > 0) else "natural"
    if asked is not None:
        return Noise(asked, scale, "It was asked for.")
    cautious = (
        "so all the scatter is taken as real change in the population, which gives the wider "
        "forecasts."
    )
    if surveys.made.sum() <= FEWEST_SURVEYS:
        return Noise(
            "process", scale, f"The surveys are too few to measure their error, {cautious}"
        )
    # A change in growth that is left out of the model would pass for good and bad years.
    steady = Options("both", scale)
    trends = [[steady], _dated(surveys, steady)][: 1 + (surveys.made.sum() > FEWEST_SURVEYS + 2)]
    fits = [f for found in _in_threads(partial(_fits, Exponential, surveys), trends) for f in found]
    both = min(fits, key=lambda fit: fit.aicc if fit.converged else np.inf)
    if not both.converged:
        return Noise("process", scale, f"A fit with both kinds of noise failed, {cautious}")
    if "survey_sd" in both.doubtful_noises and not _has_errors(surveys):
        why = "Survey error cannot be told from zero"
        if "process_sd" in both.doubtful_noises:
            why = "The counts cannot tell survey error from good and bad years"
        return Noise("process", scale, f"{why}, {cautious}")
    if "process_sd" in both.unidentified and "process_sd" not in fits[0].unidentified:
        why = "The counts show survey error, and either a change in growth or good and bad years."
        return Noise("both", scale, why)
    if "process_sd" in both.unidentified:
        why = "A fit with both kinds of noise put all the scatter down to survey error."
        return Noise("observation", scale, why, _middling_process_sd(both))
    source = "The surveys' stated errors" if _has_errors(surveys) else "The counts"
    return Noise("both", scale, f"{source} show survey error, and growth varies beyond it.")


def fit_family(surveys: Surveys, noise: Noise, max_rate: float | None) -> list[Candidate]:
    """Every model with this noise, with Akaike weights among those that can be believed."""
    options = Options(noise.structure, noise.scale)

    def fit_one(name: str) -> list[Candidate]:
        variants = _dated(surveys, options) if name == CHANGE else [options]
        try:
            fits = ranked(_fits(_LAWS[name], surveys, variants))
        except InputError:
            if name == "Exponential":
                raise
            return []  # It has more parameters than there are surveys.
        found = [_screened(Candidate(name, _plausible(fits)), max_rate)]
        if max_rate is not None and fits[0].converged and found[0].fastest > max_rate:
            slowed = ranked([_limited(fit, max_rate) for fit in fits[:_MOST_DATES]])
            limited = Candidate(f"{name}, r at its limit", _plausible(slowed), held=True)
            found.append(_screened(limited, max_rate))
        return found

    family = [one for found in _in_threads(fit_one, _LAWS)[::-1] for one in found]
    believed = {one.name: one.fit for one in family if one.excluded is None}
    if not believed:
        reasons = " ".join(f"{one.name}: {one.excluded}." for one in family)
        raise InputError(f"No model could be fitted, so there is no advice. {reasons}")
    ranking = compare(believed)
    weights = dict(zip(ranking.names, ranking.weights.tolist(), strict=True))
    return [dataclasses.replace(one, weight=weights.get(one.name, 0.0)) for one in family]


def change_dates(change: Candidate, noise: Noise) -> tuple[float, float]:
    """The earliest and latest plausible dates of a change, under either reading of the noise."""
    surveys = change.fit.surveys
    other = Options("observation" if noise.structure == "process" else "process", noise.scale)
    rivals = _plausible(ranked(_fits(Exponential, surveys, _dated(surveys, other))))
    rise = np.sign(np.diff(change.fit.params["r"]))
    dates = [fit.options.breaks[0] for fit in change.fits]
    for fit in rivals:
        same_change = abs(fit.options.breaks[0] - dates[0]) <= _SAME_CHANGE_YEARS
        if same_change and np.sign(np.diff(fit.params["r"])) == rise:
            dates.append(fit.options.breaks[0])
    return min(dates), max(dates)


def _middling_process_sd(fit: Fit) -> float:
    """The median of the process noise under its profile likelihood, with a flat prior.

    Its maximum is often at zero though the truth is not, and a forecast with none is too narrow.
    """
    counts = fit.surveys.count[fit.surveys.made]
    counts = np.log(counts) if fit.options.scale == "log" else counts
    gaps = np.diff(fit.time)
    growth = np.diff(counts) - np.polyfit(fit.time, counts, 1)[0] * gaps
    sds = 2 * max(np.sqrt(np.mean(growth**2 / gaps)), 1e-4) * np.linspace(0.02, 1, 16) ** 2
    fits = _fits(Exponential, fit.surveys, [_holding(fit.options, process_sd=sd) for sd in sds])
    loglik = np.array([one.loglik if one.converged else -1e300 for one in fits])
    height = np.exp(loglik - loglik.max())
    area = np.append(0, np.cumsum(np.diff(sds) * (height[1:] + height[:-1])))
    return float(np.interp(area[-1] / 2, area, sds))


def _holding(options: Options, **values: Any) -> Options:
    return dataclasses.replace(options, fixed={**(options.fixed or {}), **values})


def _in_threads(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Most of a fit's time goes in compiling, which threads can share."""
    with Pool(4) as pool:
        return list(pool.each(work, items))


def _has_errors(surveys: Surveys) -> bool:
    return surveys.se is not None and bool(np.any(surveys.se[surveys.made] > 0))


def _dated(surveys: Surveys, options: Options) -> list[Options]:
    """A break at each survey that has at least two gaps on either side."""
    return [dataclasses.replace(options, breaks=[t]) for t in surveys.time[surveys.made][2:-2]]


def _fits(law: type[Law], surveys: Surveys, variants: Sequence[Options]) -> list[Fit]:
    """Fits in which a break's date, and an r held at its limit, count as estimated."""
    problems = [prepare(law, surveys, options) for options in variants]
    return [
        Fit(problem, optimum, searched=len(problem.options.breaks) + int((~problem.free).sum()))
        for problem, optimum in zip(problems, solve(problems), strict=True)
    ]


def _plausible(ranked: list[Fit]) -> tuple[Fit, ...]:
    best, *rest = ranked[:_MOST_DATES]
    return best, *(f for f in rest if f.converged and f.loglik > best.loglik - _DATE_DROP)


def _limited(fit: Fit, max_rate: float) -> Fit:
    """The best fit of the same model in which no r is above the limit."""
    while fit.converged and np.max(rates := fit.params["r"]) > max_rate:
        held = [max_rate if r >= max_rate else None for r in np.ravel(rates)]
        options = _holding(fit.options, r=held if np.ndim(rates) else held[0])
        fit = _fits(fit.problem.form.law, fit.surveys, [options])[0]
    return fit


def _screened(candidate: Candidate, max_rate: float | None) -> Candidate:
    fit, why = candidate.fit, None
    if not fit.converged:
        why = f"it did not converge, as {fit.failure}"
    elif max_rate is not None and candidate.fastest > max_rate:
        why = f"it needs faster growth than the species' limit of {max_rate:g}"
    elif not np.isfinite(fit.aicc):
        why = "there are too few surveys for its parameters"
    return dataclasses.replace(candidate, excluded=why)
