"""`diffpop fit`: a growth law or a scenario's model, with its intervals and checks."""

import inspect
import math
import re
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import diffpop as dp
from diffpop._errors import InputError, warn
from diffpop.cli import _fit_values as values
from diffpop.cli import _options as common
from diffpop.cli._options import option, switch
from diffpop.cli._running import deliver

_TABLE_OR_SCENARIO = (
    "A CSV, text, xlsx, xls or ods file; a scenario's TOML file with a [fit] table; or the name of "
    "a bundled one."
)


def command(
    context: typer.Context,
    surveys: Annotated[str, typer.Argument(help=_TABLE_OR_SCENARIO)],
    law: Annotated[str, option("NAME", f"{', '.join(values.LAWS)}.")] = "exponential",
    noise: Annotated[str, option("KIND", "observation, process or both.")] = "observation",
    scale: Annotated[str, option("KIND", "natural (additive errors) or log.")] = "natural",
    step: Annotated[str, option("KIND", "flow, euler or ricker.")] = "flow",
    dt: Annotated[float, option("YEARS", "The length of a step.")] = 1.0,
    losses: Annotated[str, option("WHEN", "spread, start or end of each step.")] = "spread",
    breaks: Annotated[
        list[float] | None, option("YEAR", "When r changes. Repeatable.", "--break", "--breaks")
    ] = None,
    find_break: Annotated[bool, switch("--find-break", "Find the date of one change.")] = False,
    fix: Annotated[
        list[str] | None, option("NAME=VALUE", "Hold a parameter, as theta=4. Repeatable.")
    ] = None,
    survey_error: Annotated[
        str, option("KIND", "normal, poisson or negative_binomial.")
    ] = "normal",
    covariate: Annotated[
        list[str] | None, option("NAME=COLUMN", "What acts on a parameter, as K=rain. Repeatable.")
    ] = None,
    index: Annotated[bool, switch("--index", "The counts are an index of abundance.")] = False,
    restart: Annotated[bool, switch("--restart", "Begin again after each translocation.")] = False,
    since: Annotated[float | None, option("YEAR", "Leave out earlier rows.")] = None,
    until: Annotated[float | None, option("YEAR", "Leave out later rows.")] = None,
    without: Annotated[
        list[str] | None, option("KIND", "Ignore a kind of loss, or se. Repeatable.")
    ] = None,
    each: Annotated[bool, switch("--each", "Fit every population of the table.")] = False,
    level: Annotated[float, option("SHARE", "The confidence of the intervals.")] = 0.95,
    profile: Annotated[
        list[str] | None, option("NAME", "Profile a parameter, or all. Repeatable.")
    ] = None,
    surface: Annotated[str | None, option("X,Y", "Map two parameters, as K,theta.")] = None,
    bootstrap: Annotated[int | None, option("N", "Refit N simulated series.", min=20)] = None,
    hindcast: Annotated[int | None, option("N", "Test forecasts N surveys ahead.", min=1)] = None,
    jackknife: Annotated[bool, switch("--jackknife", "Fatti's errors of abundance.")] = False,
    future_losses: Annotated[
        str | None, option("N,N", "Carry the trajectory on under these yearly losses.")
    ] = None,
    scalar_models: Annotated[bool, switch("--scalar-models", "Law's twelve models.")] = False,
    diffusion: Annotated[bool, switch("--diffusion", "Dennis's extinction risk.")] = False,
    simulate: Annotated[bool, switch("--simulate", "Simulate the fitted population.")] = False,
    years: Annotated[
        int | None, option("N", "How far those two look. By default 20.", min=1, max=1000)
    ] = None,
    threshold: Annotated[
        float | None, option("N", "The abundance at risk. By default half of today's.")
    ] = None,
    demographic_variance: Annotated[
        float | None, option("V", "The variance of one animal's contribution to the next year.")
    ] = None,
    removal: Annotated[float | None, option("N", "A yearly removal to simulate.")] = None,
    death_rate: Annotated[
        float | None, option("RATE", "Yearly deaths to simulate, in place of the recorded rate.")
    ] = None,
    bayes: Annotated[bool, switch("--bayes", "Sample the posterior as well.")] = False,
    prior: Annotated[
        list[str] | None, option("NAME=LAW", "A prior, as 'r=Normal(0.07,0.02)'. Repeatable.")
    ] = None,
    draws: Annotated[int | None, option("N", "Draws from each chain. By default 1000.")] = None,
    warmup: Annotated[int | None, option("N", "Draws for tuning. By default 500.")] = None,
    chains: Annotated[int | None, option("N", "How many chains. By default 4.")] = None,
    pooled: Annotated[
        list[str] | None, option("NAME", "What populations share, if not r. Repeatable.")
    ] = None,
    seed: common.Seed = 0,
    time: common.Time = None,
    count: common.Count = None,
    population: common.Population = None,
    column: common.Columns = None,
    survey_at: common.SurveyAt = 0.5,
    sheet: common.Sheet = None,
    decimal: common.Decimal = None,
    dates: common.Dates = None,
    encoding: common.Encoding = None,
    out: common.Out = None,
    as_json: common.Json = False,
    overwrite: common.Overwrite = False,
) -> Any:
    """Fit a growth law to a table of surveys, or a scenario's model to its data."""
    _check_together(given := dict(locals()))
    from diffpop.fit_job.job import Requests, fit_report, populations_report
    from diffpop.fit_job.report import FitReport
    from diffpop.inference.form import Options
    from diffpop.readers import read_populations, read_surveys

    scenario = _scenario(given)
    seed = seed if scenario is None else scenario.settings.run.seed
    kind, effects, breaks = values.law_called(law), values.effects(covariate), breaks or []
    fixed = values.fixed_values(fix, len(breaks) + find_break + 1)
    errors = survey_error.replace("-", "_")
    options = Options(
        noise, scale, step, dt, losses, breaks, fixed, errors, effects, index, restart
    )
    sampling = {"draws": draws, "warmup": warmup, "chains": chains, "pooled": pooled or None}
    sampling = {name: value for name, value in sampling.items() if value is not None}
    sampling |= {"priors": values.priors(prior), "progress": False} if bayes else {}
    parsed = {
        "profile": profile or (),
        "surface": _pair(surface) if surface else (),
        "future_losses": values.numbers("--future-losses", future_losses) if future_losses else (),
        "seed": seed,
        "years": years or 20,
        "removal": removal or 0.0,
        "demographic_variance": demographic_variance or 0.0,
        "sampling": sampling if bayes else None,
    }
    asked = Requests(**common.fields_of(Requests, given | parsed))
    if scenario is not None:
        from diffpop.fit_job.model_job import ModelFitReport, model_report

        work = partial(model_report, scenario, asked)
        return deliver(ModelFitReport, work, f"{Path(surveys).stem}-fit", out, overwrite, seed)

    def chosen(table: Any) -> Any:
        table = table if since is None else table.since(since)
        return (table if until is None else table.until(until)).without(*without or ())

    kept = list(dict.fromkeys(name for names in effects.values() for name in names))
    if each:
        tables = _in_period(
            common.read_table(read_populations, given, covariates=kept), since, until
        )
        work = partial(populations_report, kind, {n: chosen(one) for n, one in tables.items()})
    else:
        table = common.read_table(read_surveys, given, covariates=kept, population=population)
        work = partial(fit_report, kind, chosen(table))
    name = f"{common.locate(surveys).stem}-fit"
    return deliver(FitReport, partial(work, options, asked), name, out, overwrite, seed)


def _scenario(given: dict[str, Any]) -> Any:
    """The scenario that the argument names, or None if it is a table."""
    name = given["surveys"]
    if not (name.lower().endswith(".toml") or _is_bundled_scenario(name)):
        return None
    for one in inspect.signature(command).parameters.values():
        if one.name not in _FOR_A_SCENARIO and given[one.name] not in (one.default, [], ()):
            flag = "--" + one.name.replace("_", "-")
            raise InputError(
                f"{flag} is for a table of surveys. A scenario holds its own model and data."
            )
    own = given["context"].get_parameter_source("seed").name == "DEFAULT"
    return dp.read_scenario(name).with_run(seed=None if own else given["seed"])


def _is_bundled_scenario(name: str) -> bool:
    if Path(name).suffix or name in dp.datasets.names():
        return False  # A table's fit need not wait for the scenarios' imports.
    from diffpop.scenario.bundled import bundled_names

    return name in bundled_names() and not Path(name).is_file()


def _in_period(tables: dict[str, Any], since: float | None, until: float | None) -> dict[str, Any]:
    """The populations that were surveyed in the period. The others are named in a warning."""
    first, last = -math.inf if since is None else since, math.inf if until is None else until
    kept = {n: t for n, t in tables.items() if any(first <= x <= last for x in t.time[t.made])}
    if not kept:
        raise InputError("No population was surveyed between --since and --until.")
    if absent := [name for name in tables if name not in kept]:
        message = f"Not surveyed in this period, and so left out: {', '.join(absent)}."
        warn(message)
    return kept


_FOR_A_SCENARIO = (
    *("surveys", "level", "profile", "surface", "simulate", "bayes", "prior", "draws", "warmup"),
    *("context", "chains", "seed", "out", "as_json", "overwrite"),
)
_NEEDS = {
    **dict.fromkeys(("prior", "draws", "warmup", "chains"), (("bayes",),)),
    **dict.fromkeys(("removal", "death_rate"), (("simulate",),)),
    **dict.fromkeys(("years", "threshold", "demographic_variance"), (("simulate", "diffusion"),)),
    "pooled": (("bayes",), ("each",)),
}
_FOR_ONE_POPULATION = (
    *("population", "find_break", "profile", "surface", "bootstrap", "hindcast", "jackknife"),
    *("future_losses", "scalar_models", "diffusion", "simulate"),
)


def _pair(text: str) -> list[str]:
    """Names with commas between them. A comma within brackets belongs to an index."""
    return [name.strip() for name in re.split(r",(?![^[]*\])", text)]


def _check_together(options: dict[str, Any]) -> None:
    """Refuse an option that the others would leave with no effect."""

    def flag(name: str) -> str:
        return "--" + name.replace("_", "-")

    given = {
        n for n, v in options.items() if v is not None and v is not False and v not in ([], ())
    }
    for name in sorted(given.intersection(_NEEDS)):
        for wanted in _NEEDS[name]:
            if given.isdisjoint(wanted):
                raise InputError(f"{flag(name)} needs {' or '.join(map(flag, wanted))}.")
    for name in sorted(given.intersection(_FOR_ONE_POPULATION)) if "each" in given else ():
        raise InputError(f"{flag(name)} is for one population, so it cannot go with --each.")
    if {"breaks", "find_break"} <= given:
        raise InputError("Give --break or --find-break, not both.")
    if "surface" in given and len(_pair(options["surface"])) != 2:
        raise InputError(f"--surface takes two names, as K,theta, not {options['surface']!r}.")
