"""From a table of surveys to the removal that it supports."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from diffpop._errors import InputError
from diffpop.assessment import candidates
from diffpop.assessment.candidates import Candidate, Noise
from diffpop.assessment.futures import Futures, Turnover, draw_futures, mixed, present_time
from diffpop.assessment.outlook import Monitoring, Outcome, Outlook
from diffpop.assessment.settings import Settings
from diffpop.data import Surveys
from diffpop.inference.forecasting import RECENT_YEARS, recorded_death_rate
from diffpop.inference.uncertainty import generator

_WORTH_SAMPLING = 0.01


class Verdict(NamedTuple):
    """What one model would advise by itself. A model that could not be fitted has no numbers."""

    candidate: Candidate
    today: float | None = None
    removal: int | None = None
    cautions: tuple[str, ...] = ()


class Change(NamedTuple):
    """A change in the growth rate that the counts support. The rates are for the likeliest date."""

    earliest: float
    latest: float
    likeliest: float
    before: float
    after: float


@dataclasses.dataclass(frozen=True, eq=False)
class Findings:
    """Everything that an assessment found. `Assessment` describes the attributes."""

    surveys: Surveys
    settings: Settings
    recommended_removal: int
    sustainable: bool
    simulation_range: tuple[int, int]
    now: float
    today: np.ndarray
    floor: float
    recent_removal: float | None
    options: tuple[Outcome, ...]
    rules: tuple[Outcome, ...]
    models: tuple[Verdict, ...]
    noise: Noise
    change: Change | None
    turnover: Turnover
    monitoring: Monitoring

    def option(self, number: int) -> Outcome:
        """The forecast of one of the constant removals in `options`."""
        return {outcome.setting: outcome for outcome in self.options}[number]


def find(
    surveys: Surveys, settings: Settings, key: Any, advance: Callable[[str], None]
) -> Findings:
    """Fit the family, forecast the options and pick the removal. Call it in float64."""
    if (made := int(surveys.made.sum())) < candidates.FEWEST_SURVEYS:
        raise InputError(
            f"{surveys.source or 'Surveys'}: {made} surveys are too few for advice. At least "
            f"{candidates.FEWEST_SURVEYS} are needed to measure growth and its scatter."
        )
    advance("Separating survey error from real change")
    noise = candidates.choose_noise(surveys, settings.noise)
    advance("Fitting the models")
    family = candidates.fit_family(surveys, noise, settings.max_rate)
    best = max(family, key=lambda candidate: candidate.weight)
    turnover, monitoring = _turnover(best, settings), _monitoring(best, noise)
    luck, mixing, *keys = jax.random.split(key, len(family) + 2)

    def outlook(futures: Futures) -> Outlook:
        return Outlook(futures, turnover.variance, monitoring, settings, luck)

    verdicts, parts, weights = [], [], []
    for candidate, own in zip(family, keys, strict=True):
        if not (candidate.fit.converged and np.isfinite(candidate.fit.aicc)):
            verdicts.append(Verdict(candidate))
            continue
        advance(f"Forecasting: {candidate.name}")
        limit = None if candidate.excluded else settings.max_rate
        bayes = settings.bayes and candidate.weight >= _WORTH_SAMPLING
        futures, cautions = draw_futures(
            candidate, turnover, noise.process_sd, limit, settings.replicates, own, bayes
        )
        alone = outlook(futures)
        verdicts.append(Verdict(candidate, alone.target, alone.largest_quota(), cautions))
        parts, weights = [*parts, futures], [*weights, candidate.weight]

    advance("Forecasting the options")
    random = generator(mixing)
    overall = outlook(mixed(parts, weights, settings.replicates, random))
    guess = sum((one.removal or 0) * one.candidate.weight for one in verdicts)
    removal, recent = overall.largest_quota(guess=round(guess)), _recent_removal(surveys)
    numbers = _numbers_to_show(removal, recent, overall.target, settings)
    options = tuple(overall.forecast("quota", number) for number in numbers)
    advance("Searching for the best rules")
    return Findings(
        surveys=surveys,
        settings=settings,
        recommended_removal=removal,
        sustainable=options[0].passes,
        simulation_range=overall.simulation_range(removal),
        now=present_time(surveys),
        today=overall.today,
        floor=overall.floor,
        recent_removal=recent,
        options=options,
        rules=tuple(overall.best_rules(removal)),
        models=tuple(verdicts),
        noise=noise,
        change=_change(best, noise),
        turnover=turnover,
        monitoring=monitoring,
    )


def _turnover(best: Candidate, settings: Settings) -> Turnover:
    """By default the least that the record implies: the births behind growth, and the deaths."""
    deaths, variance = settings.death_rate, settings.demographic_variance
    deaths = recorded_death_rate(best.fit.surveys) if deaths is None else deaths
    least = abs(best.fit.problem.sizes.rate) + deaths
    return Turnover(deaths, least if variance is None else variance)


def _monitoring(best: Candidate, noise: Noise) -> Monitoring:
    """Surveys as good and as frequent as the last five."""
    fit, surveys = best.fit, best.fit.surveys
    counts = np.maximum(surveys.count[surveys.made][-5:], 1.0)
    fitted = fit.params.get("survey_sd", 0.0)
    fitted = np.sqrt(np.expm1(fitted**2)) if noise.scale == "log" else fitted / counts
    stated = np.nan if surveys.se is None else surveys.se[surveys.made][-5:] / counts
    cv = np.median(np.where(np.isnan(stated), fitted, stated))
    return Monitoring(float(cv), max(round(np.median(np.diff(fit.time[-6:]))), 1))


def _recent_removal(surveys: Surveys) -> float | None:
    """The mean yearly removal of the last ten years on record."""
    if surveys.removals is None:
        return None
    begins, ends = surveys.loss_periods()
    end = ends[surveys.time <= present_time(surveys)][-1]
    start = max(end - RECENT_YEARS, begins[0])
    return float(surveys.losses_between(start, end, "removals") / (end - start))


def _numbers_to_show(
    removal: int, recent: float | None, today: float, settings: Settings
) -> list[int]:
    """No removal, the advice and one more, the recent practice, and round numbers about them."""
    reach = max(1.6 * removal, recent or 0, today / 50, 3)
    decade = 10 ** np.floor(np.log10(reach / 4))
    gap = max(next(int(m * decade) for m in (1, 2, 5, 10) if m * decade >= reach / 5), 1)
    rounded = range(gap, int(reach) + gap, gap)
    practice = [] if recent is None else [round(recent)]
    return sorted({0, removal, removal + 1, *practice, *rounded, *settings.removals})


def _change(best: Candidate, noise: Noise) -> Change | None:
    if not best.name.startswith(candidates.CHANGE):
        return None
    dates = (*candidates.change_dates(best, noise), *best.fit.options.breaks)
    return Change(*dates, *best.fit.params["r"].tolist())
