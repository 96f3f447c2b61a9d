"""An assessment in the words of a park manager: the answer, the cautions and the assumptions."""

import numpy as np
from markupsafe import Markup

from diffpop.assessment.alarms import stray_rows, surge_in_deaths
from diffpop.assessment.findings import Change, Findings, Verdict
from diffpop.assessment.outlook import Outcome
from diffpop.report.page import number, percent

FORECAST = (
    "The median forecast. Half of the simulated futures lie in the dark band, and 90% in the light "
    "one."
)
MODELS = Markup(
    "Models that fit about equally well can give very different advice. <em>Exponential</em> "
    "growth never slows. <em>Logistic</em> growth slows steadily towards a capacity K, and "
    "<em>theta-logistic</em> growth can slow late and abruptly. <em>Change in growth</em> is "
    "exponential with a new rate from a date that is found from the counts. r is the yearly growth "
    "rate of an uncrowded population, before recorded losses. The weight is the support that the "
    "counts give each model, from AICc."
)

NOISES = {
    "observation": "survey error alone",
    "process": "good and bad years alone (process noise)",
    "both": "both survey error and good and bad years (a state-space fit)",
}
# A model with less weight than this is shown, but is no party to a disagreement.
_HEARD = 0.03


def animals(value: float) -> str:
    return "over 10 billion" if value > 1e10 else f"{value:,.0f}"


def answer(found: Findings) -> list[str]:
    """The advice first, and then what a manager most needs to know about it."""
    said = [*_advice(found), *_alarms(found)]
    if found.change:
        said.append(_change(found.change, found.turnover.death_rate))
    said += _disagreement(found)
    if found.rules:
        best = max(found.rules, key=lambda rule: rule.removed)
        if best.removed >= max(1.1 * found.recommended_removal, found.recommended_removal + 0.5):
            said.append(
                f"A rule that follows the surveys passes the same test with about "
                f"{number(best.removed, 2)} a year on average, though less evenly: "
                f"{rule_name(best).lower()}."
            )
    return said


def rule_name(rule: Outcome) -> str:
    if rule.kind == "proportional":
        return f"Remove {percent(rule.setting)} of the estimate"
    return f"Remove all above {animals(rule.setting)}"


def cautions(found: Findings) -> list[str]:
    """What could make the advice wrong for this table."""
    surveys, limit = found.surveys, found.settings.max_rate
    said = [
        f"{one.candidate.name} needs {_rate(one)}, but the species' limit is {limit:g}, so the "
        "advice does not rest on that fit."
        for one in found.models
        if limit is not None and one.candidate.fit.converged and one.candidate.fastest > limit
    ]
    seen = max(found.models[0].candidate.fastest, 0.0)
    ordinary = max(2 * seen, seen + 0.05)
    fast = [one for one in _heard(found) if np.ravel(one.candidate.fit.params["r"])[-1] > ordinary]
    if limit is None and fast:
        needs = "; ".join(f"{one.candidate.name} needs {_rate(one)}" for one in fast)
        said.append(
            f"No limit was set on the growth rate. {needs}. If the species cannot grow so fast, "
            "give its limit with --max-rate, which can change the advice a great deal."
        )
    for one in _heard(found):
        fit = one.candidate.fit
        rose = fit.options.breaks and np.diff(fit.params["r"]) > 0
        if rose and found.recommended_removal:
            since = int(np.sum(fit.time > fit.options.breaks[0]))
            said.append(
                f"The faster growth of the {since} surveys since {fit.options.breaks[0]:.10g} may "
                "be a run of good years. Half of that model's forecasts go back to the mean growth "
                "of the whole record."
            )
    if found.noise.structure == "observation":
        years = "only mild" if found.noise.process_sd else "no"
        said.append(
            f"The forecasts have {years} good and bad years, since the fits put all the scatter "
            "down to survey error. Real risks may well be higher: --noise process shows the other "
            "extreme."
        )
    highest = np.nanmax(surveys.count)
    if found.option(found.recommended_removal).median.value > 3 * highest:
        said.append(
            f"The forecast runs far above the highest count, {animals(highest)}. The counts show "
            "nothing of crowding at such numbers, so do not rely on it."
        )
    if not surveys.losses:
        said.append(
            "The table records no losses, so the growth it shows is what was left after any "
            "removals and deaths in the past. The advice is for removals on top of those."
        )
    elif surveys.removals is None:
        said.append("The table records no removals. The advice is on top of any that took place.")
    if found.settings.death_rate is not None and not {"mortalities", "poached"} & {*surveys.losses}:
        said.append(
            "The table records no deaths, so past deaths are already in its growth. The death rate "
            "that was given comes on top of them."
        )
    last = surveys.time[surveys.made][-1]
    if found.now > last:
        said.append(
            f"The last survey was in {last:.10g}. Today's abundance is a forecast from it, through "
            f"the losses recorded up to {found.now:.10g}."
        )
    if surveys.made.sum() < 10:
        said.append(
            f"{surveys.made.sum()} surveys say little about bad years or crowding. Assess again "
            "after each new one."
        )
    if found.noise.scale == "natural":
        said.append("Some counts are zero, so errors are taken in animals and not in proportion.")
    if found.today[2] < 50:
        said.append(
            "In so small a population, the sexes and ages of the animals matter more than this "
            "assessment can see. Check the advice with a scenario that has them."
        )
    said += [f"{one.candidate.name}: {text}" for one in _heard(found) for text in one.cautions]
    return [*said, *surveys.warnings]


def options(found: Findings) -> str:
    text = f"{test(found)} That chance is the risk below, with its simulation error."
    low, high = found.simulation_range
    other = f" With another seed the advice could be anywhere from {number(low)} to {number(high)}."
    return text + other * (high > low)


def rules(found: Findings) -> str:
    cv, every = found.monitoring
    exact = "and they take the counts as exact, as the fits do. With real survey error they are"
    return (
        "A rule sets each year's removal from the latest survey, less what has been taken since. "
        "These are the rules of each kind that remove most while passing the test. They hold only "
        f"if surveys go on {'every year' if every == 1 else f'every {every} years'}, "
    ) + (f"with an error of about {percent(cv, 0)}." if cv else f"{exact} riskier.")


def assumptions(found: Findings) -> list[str]:
    settings, (deaths, variance) = found.settings, found.turnover
    if settings.death_rate is not None:
        dying = f"Natural deaths and poaching take {percent(deaths)} a year, as was given."
    elif deaths:
        dying = (
            f"Natural deaths and poaching go on at {percent(deaths)} a year, the recorded rate of "
            "the last ten years. The fitted growth rates leave them out."
        )
    else:
        dying = "No recent deaths are recorded, so deaths are part of the fitted growth rates."
    source = "as was given"
    if settings.demographic_variance is None:
        source = "the least that the recorded growth and deaths imply"
    luck = f"The luck of individuals has a variance of {number(variance, 2)} an animal, {source}."
    unseen = ""
    if (sd := found.noise.process_sd) is not None:
        size = percent(sd) if found.noise.scale == "log" else f"{number(sd, 2)} animals"
        unseen = (
            " The counts do not rule out good and bad years, so the forecasts have them, with a "
            f"standard deviation of {size}: the middle of what the counts allow."
        )
    if found.noise.structure != "observation" or unseen:
        luck += " The part that is already in the fitted noise is not counted again."
    drawn = "about its best fit"
    if settings.bayes:
        drawn = f"from its posterior (or, with under 1% of the weight, {drawn})"
    return [
        f"The scatter of the counts is read as {NOISES[found.noise.structure]}. "
        f"{found.noise.reason}{unseen}",
        dying,
        f"Each of {settings.replicates:,} simulated futures takes a model by its weight, and "
        f"parameters and today's abundance {drawn}. Survey error is not added to the future.",
        luck,
        "The counts are of the whole population, not an index. If they cover one sex or age, so "
        "does the advice.",
        "Removals are spread through the year, and across sexes and ages as they occur. No animals "
        "are brought in.",
        "The future is like the recent past. A drought, an epidemic or a wave of poaching worse "
        "than any in the record is not allowed for.",
    ]


def test(found: Findings) -> str:
    settings = found.settings
    return (
        f"An option passes if the median forecast after {settings.years} years is at least today's "
        f"{animals(found.today[2])}, and the chance of ever falling to {animals(found.floor)} "
        f"({100 * settings.floor:.10g}% of today's) is at most {100 * settings.risk:.10g}%."
    )


def _advice(found: Findings) -> list[str]:
    number_, years = found.recommended_removal, found.settings.years
    outcome = found.option(number_)
    low, _, today, _, high = found.today
    spread = "" if high - low < 1 else f" (90% range {_about(low)} to {_about(high)})"
    now = f"There are about {_about(today)} animals in {found.now:.10g}{spread}."
    ahead = (
        f"the median forecast is {_about(outcome.median.value)} in {years} years, and the chance "
        f"of falling to {_about(found.floor)} on the way is {percent(outcome.risk.value[-1])}."
    )
    recent = ""
    if found.recent_removal:
        lately = found.option(round(found.recent_removal))
        recent = f" Removals have lately averaged {number(found.recent_removal, 2)} a year"
        recent += "." if lately.passes or not lately.setting else _at_that_rate(lately)
    if number_:
        plural = "s" * (number_ > 1)
        headline = f"Up to {number_:,} animal{plural} can be removed each year."
        return [headline, f"{now} With that removal {ahead}{recent}"]
    if found.sustainable:
        headline = "No fixed yearly removal is sustainable: even one animal a year fails the test."
    else:
        reasons = [] if outcome.holds_numbers else ["is expected to decline"]
        reasons += [] if outcome.within_risk else ["is at more risk than the limit allows"]
        headline = (
            f"No removal is sustainable. Even with none, the population {' and '.join(reasons)}."
        )
    return [headline, f"{now} With no removal {ahead}{recent}"]


def _alarms(found: Findings) -> list[str]:
    surveys, usual = found.surveys, found.turnover.death_rate
    said = [
        f"Check the count of {animals(surveys.count[row])} in {surveys.time[row]:.10g}, which is "
        "far from its neighbours. If it is a slip, this advice is wrong."
        for row in stray_rows(surveys)
    ]
    if found.settings.death_rate is None and (surge := surge_in_deaths(surveys, usual)):
        when = "year" if surge.years == 1 else f"{surge.years} years"
        said.append(
            f"Deaths and poaching have risen to {percent(surge.rate)} a year in the last {when}, "
            f"but the forecasts take the ten-year rate of {percent(usual)}. If the rise goes on, "
            f"they are too hopeful: assess again with --death-rate {min(surge.rate, 1):.2g}."
        )
    return said


def _about(value: float) -> str:
    """A number of animals, without the digits of a large one that nobody knows."""
    return animals(value if value < 1e4 else float(f"{value:.3g}"))


def _at_that_rate(outcome: Outcome) -> str:
    if outcome.within_risk:
        return f", at which the median forecast would be {animals(outcome.median.value)}."
    return f", at which that chance would be {percent(outcome.risk.value[-1])}."


def _change(change: Change, deaths: float) -> str:
    earliest, latest, likeliest, before, after = change
    when = f"around {earliest:.0f}"
    if latest - earliest >= 1:
        when = f"between {earliest:.0f} and {latest:.0f}"
        decade, year = divmod(int((earliest + latest) / 2 + 0.5), 10)
        if latest - earliest <= 5 and decade >= 150:
            part = "early " if year < 4 else "mid-" if year < 7 else "late "
            when = f"in the {part}{decade}0s ({when})"
        when += f". The best fit has the change in {likeliest:.0f}"
    text = (
        f"Growth {'fell' if after < before else 'rose'} {when}, from {percent(before)} a year to "
        f"{percent(after)}."
    )
    if deaths:
        text += f" That is before natural deaths and poaching, which take {percent(deaths)} a year."
    return text


def _disagreement(found: Findings) -> list[str]:
    heard = sorted(_heard(found), key=lambda one: one.removal or 0)
    least, most = heard[0], heard[-1]
    low, high = least.removal or 0, most.removal or 0
    if high - low <= max(1, 0.15 * high):
        return []
    text = (
        f"The models disagree, by {high - low:,} animals a year: taken alone they allow from "
        f"{low:,} ({least.candidate.name.lower()}) to {high:,} ({most.candidate.name.lower()}). "
        "The counts cannot settle which is right, so the advice weighs them all."
    )
    if found.recommended_removal > high:
        text += (
            " It can be a little above them all, because a model that fails one part of the test "
            "may have room to spare in the other."
        )
    return [
        f"{text} The most cautious of these has {percent(least.candidate.weight, 0)} of the weight."
    ]


def _heard(found: Findings) -> list[Verdict]:
    return [one for one in found.models if one.candidate.weight >= _HEARD]


def _rate(one: Verdict) -> str:
    fastest = one.candidate.fastest
    endless = "r" in one.candidate.fit.unidentified or not np.isfinite(fastest)
    return "an endlessly large r" if endless else f"r = {number(fastest)}"
