"""`diffpop fit`: one growth model, with its intervals and checks."""

import math
import warnings
from typing import Annotated, Any

import typer

from diffpop._errors import DiffpopWarning, InputError
from diffpop.cli import _common as common
from diffpop.cli import _fit_values as values
from diffpop.cli._common import say


def _option(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, **limits)


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def command(
    surveys: common.Table,
    law: Annotated[str, _option("NAME", f"{', '.join(values.LAWS)}.")] = "exponential",
    noise: Annotated[str, _option("KIND", "observation, process or both.")] = "observation",
    scale: Annotated[str, _option("KIND", "natural (additive errors) or log.")] = "natural",
    step: Annotated[str, _option("KIND", "flow, euler or ricker.")] = "flow",
    dt: Annotated[float, _option("YEARS", "The length of a step.")] = 1.0,
    losses: Annotated[str, _option("WHEN", "spread, start or end of each step.")] = "spread",
    breaks: Annotated[
        list[float] | None, _option("YEAR", "When r changes. Repeatable.", "--break", "--breaks")
    ] = None,
    find_break: Annotated[bool, _flag("--find-break", "Find the date of one change.")] = False,
    fix: Annotated[
        list[str] | None, _option("NAME=VALUE", "Hold a parameter, as theta=4. Repeatable.")
    ] = None,
    survey_error: Annotated[
        str, _option("KIND", "normal, poisson or negative_binomial.")
    ] = "normal",
    covariate: Annotated[
        list[str] | None, _option("NAME=COLUMN", "What acts on a parameter, as K=rain. Repeatable.")
    ] = None,
    index: Annotated[bool, _flag("--index", "The counts are an index of abundance.")] = False,
    restart: Annotated[bool, _flag("--restart", "Begin again after each translocation.")] = False,
    since: Annotated[float | None, _option("YEAR", "Leave out earlier rows.")] = None,
    until: Annotated[float | None, _option("YEAR", "Leave out later rows.")] = None,
    without: Annotated[
        list[str] | None, _option("KIND", "Ignore a kind of loss, or se. Repeatable.")
    ] = None,
    each: Annotated[bool, _flag("--each", "Fit every population of the table.")] = False,
    level: Annotated[float, _option("SHARE", "The confidence of the intervals.")] = 0.95,
    profile: Annotated[
        list[str] | None, _option("NAME", "Profile a parameter, or all. Repeatable.")
    ] = None,
    surface: Annotated[str | None, _option("X,Y", "Map two parameters, as K,theta.")] = None,
    bootstrap: Annotated[int | None, _option("N", "Refit N simulated series.", min=20)] = None,
    hindcast: Annotated[int | None, _option("N", "Test forecasts N surveys ahead.", min=1)] = None,
    jackknife: Annotated[bool, _flag("--jackknife", "Fatti's errors of abundance.")] = False,
    future_losses: Annotated[
        str | None, _option("N,N", "Carry the trajectory on under these yearly losses.")
    ] = None,
    scalar_models: Annotated[bool, _flag("--scalar-models", "Law's twelve models.")] = False,
    diffusion: Annotated[bool, _flag("--diffusion", "Dennis's extinction risk.")] = False,
    simulate: Annotated[bool, _flag("--simulate", "Simulate the fitted population.")] = False,
    years: Annotated[
        int | None, _option("N", "How far those two look. By default 20.", min=1, max=1000)
    ] = None,
    threshold: Annotated[
        float | None, _option("N", "The abundance at risk. By default half of today's.")
    ] = None,
    demographic_variance: Annotated[
        float | None, _option("V", "The variance of one animal's contribution to the next year.")
    ] = None,
    removal: Annotated[float | None, _option("N", "A yearly removal to simulate.")] = None,
    death_rate: Annotated[
        float | None, _option("RATE", "Yearly deaths to simulate, in place of the recorded rate.")
    ] = None,
    bayes: Annotated[bool, _flag("--bayes", "Sample the posterior as well.")] = False,
    prior: Annotated[
        list[str] | None, _option("NAME=LAW", "A prior, as 'r=Normal(0.07,0.02)'. Repeatable.")
    ] = None,
    draws: Annotated[int | None, _option("N", "Draws from each chain. By default 1000.")] = None,
    warmup: Annotated[int | None, _option("N", "Draws for tuning. By default 500.")] = None,
    chains: Annotated[int | None, _option("N", "How many chains. By default 4.")] = None,
    pooled: Annotated[
        list[str] | None, _option("NAME", "What populations share, if not r. Repeatable.")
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
) -> None:
    """Fit one growth model to a table of surveys, with intervals and checks."""
    _check_together(dict(locals()))
    from diffpop.data import read_populations, read_surveys
    from diffpop.inference.form import Options
    from diffpop.report._output import write_files
    from diffpop.report.fit import FILE_NAMES
    from diffpop.workflows.fitting import Requests, fit_report, populations_report

    kind, effects, breaks = values.law_called(law), values.effects(covariate), breaks or []
    fixed = values.fixed_values(fix, len(breaks) + find_break + 1)
    errors = survey_error.replace("-", "_")
    options = Options(
        noise, scale, step, dt, losses, breaks, fixed, errors, effects, index, restart
    )
    sampling = {"draws": draws, "warmup": warmup, "chains": chains, "pooled": pooled or None}
    sampling = {name: value for name, value in sampling.items() if value is not None}
    asked = Requests(
        level=level,
        seed=seed,
        find_break=find_break,
        profile=profile or (),
        surface=[name.strip() for name in surface.split(",")] if surface else (),
        bootstrap=bootstrap,
        hindcast=hindcast,
        jackknife=jackknife,
        future_losses=values.numbers("--future-losses", future_losses) if future_losses else (),
        scalar_models=scalar_models,
        diffusion=diffusion,
        simulate=simulate,
        years=years or 20,
        threshold=threshold,
        removal=removal or 0.0,
        death_rate=death_rate,
        demographic_variance=demographic_variance or 0.0,
        sampling=sampling | {"priors": values.priors(prior), "progress": False} if bayes else None,
    )

    def chosen(table: Any) -> Any:
        table = table if since is None else table.since(since)
        return (table if until is None else table.until(until)).without(*without or ())

    path = common.locate(surveys)
    source = path, time, count, sheet, survey_at
    reading: dict[str, Any] = {
        "columns": common.column_roles(column),
        "covariates": list(dict.fromkeys(name for names in effects.values() for name in names)),
        "decimal": decimal,
        "dates": dates,
        "encoding": encoding,
    }
    tables: Any
    if each:
        tables = _in_period(read_populations(*source, **reading), since, until)
        tables = {name: chosen(table) for name, table in tables.items()}
    else:
        tables = chosen(read_surveys(*source, population=population, **reading))
    folder = common.output_folder(out, path, "fit", FILE_NAMES, overwrite)
    with common.progress("Fitting") as advance:
        analyse = populations_report if each else fit_report
        report = analyse(kind, tables, options, asked, lambda stage: advance(description=stage))
        advance(description="Writing the report")
        write_files(folder, report.files(), overwrite)

    for section in report.sections:
        say(section.title, "bold")
        for paragraph in section.text:
            say(paragraph)
        for shown in section.tables:
            common.print_table(shown.header, shown.rows, shown.title, shown.text)
        for warning in section.warnings:
            say(f"Warning: {warning}", "yellow")
        say()
    for note in report.notes:
        say(note)
    say(f"The report is {folder / FILE_NAMES[0]} (seed {seed}).")
    if as_json:
        common.print_json(report.document())


def _in_period(tables: dict[str, Any], since: float | None, until: float | None) -> dict[str, Any]:
    """The populations that were surveyed in the period. The others are named in a warning."""
    first, last = -math.inf if since is None else since, math.inf if until is None else until
    kept = {n: t for n, t in tables.items() if any(first <= x <= last for x in t.time[t.made])}
    if not kept:
        raise InputError("No population was surveyed between --since and --until.")
    if absent := [name for name in tables if name not in kept]:
        message = f"Not surveyed in this period, and so left out: {', '.join(absent)}."
        warnings.warn(message, DiffpopWarning, stacklevel=2)
    return kept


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
    if "surface" in given and options["surface"].count(",") != 1:
        raise InputError(f"--surface takes two names, as K,theta, not {options['surface']!r}.")
