"""The tables and keys of a scenario file. A process's own keys come from its class."""

import typing
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints

from diffpop.scenario._mistakes import Key, ScenarioError, shown, unknown

FORMAT_VERSION = 1
MOST_STEPS = 10_000
MOST_REGIONS = 500
MOST_NUMBERS = 1_000_000
_DEEPEST = 16
MOST_REPLICATES = 100_000_000
MOST_PROCESSES = 200
MOST_ALTERNATIVES = 50

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=80)]
Amount = Annotated[float, Field(ge=0)]
# Any table with a `name`. Its other keys are checked against the class that `type` names.
ProcessTable = dict[str, Any]
Chance = Annotated[float, Field(ge=0, le=1)]
Replicates = Annotated[int, Field(ge=2, le=MOST_REPLICATES)]
# One name, or a list of them.
Names = Annotated[
    list[str],
    Field(min_length=1, max_length=MOST_PROCESSES),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


class Table(BaseModel):
    """A table that refuses unknown keys, and converts nothing: "2" is text, and not a number."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Population(Table):
    initial: Any
    regions: Annotated[list[Name], Field(min_length=1, max_length=MOST_REGIONS)] | None = None


class Run(Table):
    steps: int = Field(ge=1, le=MOST_STEPS)
    replicates: int = Field(default=10_000, ge=2, le=MOST_REPLICATES)
    seed: int = Field(default=0, ge=0, le=2**32 - 1)
    demographic: bool = True
    environmental: bool = True
    years_per_step: float = Field(default=1.0, gt=0, le=1000)
    start_year: float = Field(default=0.0, ge=-1e6, le=1e6)


class Pseudo(Table):
    adult_from: Any
    females: Amount | None = None
    males: Amount | None = None
    adults: Amount | None = None


class Risk(Table):
    threshold: Amount = 0.0
    pseudo_extinction: Pseudo | None = None


class Alternative(Table):
    name: Name
    description: str = Field(default="", max_length=5000)
    initial: Any = None
    without: list[str] = Field(default_factory=list, max_length=MOST_PROCESSES)
    process: list[ProcessTable] = Field(default_factory=list, max_length=MOST_PROCESSES)


class RiskLimit(Table):
    at_most: Chance
    event: Literal["extinction", "terminal", "pseudo_extinction"] = "extinction"
    threshold: Amount | None = None
    region: Name | None = None


class Optimize(Table):
    tune: Names
    maximize: Literal[
        "total_yield",
        "discounted_yield",
        "steady_yield",
        "final_abundance",
        "metapopulation_growth",
    ]
    yield_from: Names | None = None
    discount: Annotated[float, Field(gt=0, le=1)] | None = None
    aversion: Amount | None = None
    bounds: dict[str, Any] = Field(default_factory=dict)
    alternatives: Names | None = None
    weights: Annotated[list[Amount], Field(max_length=MOST_ALTERNATIVES + 1)] | None = None
    frontier: list[Chance] = Field(default_factory=list, max_length=30)
    max_size: Annotated[int, Field(ge=2)] | None = None
    estimator: Literal["score", "relaxed", "difference"] | None = None
    iterations: Annotated[int, Field(ge=1, le=100_000)] | None = None
    replicates: Replicates | None = None
    final_replicates: Replicates | None = None
    limit: list[RiskLimit] = Field(default_factory=list, max_length=20)
    process: list[ProcessTable] = Field(default_factory=list, max_length=MOST_PROCESSES)


class Fit(Table):
    free: Names
    data: list[ProcessTable] = Field(min_length=1, max_length=MOST_PROCESSES)
    method: Literal["kalman", "particle"] = "kalman"
    particles: Annotated[int, Field(ge=2, le=10_000_000)] | None = None
    initial: Any = None
    initial_sd: Amount | None = None
    priors: dict[str, Any] = Field(default_factory=dict)
    process: list[ProcessTable] = Field(default_factory=list, max_length=MOST_PROCESSES)


class Document(Table):
    """A whole file. To add a top-level table, add an optional field whose type is a `Table`."""

    format_version: int
    title: str = Field(default="", max_length=200)
    description: str = Field(default="", max_length=5000)
    baseline: Name = "Baseline"
    population: Population
    run: Run
    risk: Risk = Risk()
    process: list[ProcessTable] = Field(min_length=1, max_length=MOST_PROCESSES)
    alternative: list[Alternative] = Field(default_factory=list, max_length=MOST_ALTERNATIVES)
    optimize: Optimize | None = None
    fit: Fit | None = None


_FAULTS = {
    "missing": "this key is needed.",
    "model_type": "this must be a table of keys",
    "dict_type": "this must be a table of keys",
    "list_type": "this must be a list",
    "int_type": "this must be a whole number",
    "float_type": "this must be a number",
    "bool_type": "this must be true or false",
    "string_type": "this must be text in quotes",
}


def plain_copy(value: Any) -> Any:
    """A copy made only of what TOML holds, within the limits of size."""
    entries = 0

    def copy(node: Any, key: Key) -> Any:
        nonlocal entries
        entries += 1
        if entries > MOST_NUMBERS or len(key) > _DEEPEST:
            limits = f"{MOST_NUMBERS:,} values, nested at most {_DEEPEST} deep"
            raise ScenarioError(key[:3], f"a scenario can hold at most {limits}.")
        node = node.tolist() if hasattr(node, "tolist") else node
        if isinstance(node, typing.Mapping):
            return {str(k): copy(v, (*key, str(k))) for k, v in node.items() if v is not None}
        if isinstance(node, list | tuple | range):
            return [copy(entry, (*key, index)) for index, entry in enumerate(node)]
        if not isinstance(node, str | int | float):
            raise ScenarioError(key, f"{shown(node)} is not a number, text, list or table.")
        if isinstance(node, int) and abs(node) >= 2**63:
            raise ScenarioError(key, "this number is too large.")
        # A gap in the data is kept as a word, since NaN does not equal itself.
        if key[:2] == ("fit", "data") and node != node:
            return "none"
        return node

    return copy(value, ())


def validated(document: Any) -> Document:
    """The document's tables, or a `ScenarioError` for the first mistake in them."""
    if not isinstance(document, dict):
        raise ScenarioError((), f"a scenario is a table of keys, not {shown(document)}.")
    version = document.get("format_version")
    if isinstance(version, int) and version != FORMAT_VERSION:
        advice = "Update diffpop." if version > FORMAT_VERSION else ""
        fault = f"this diffpop reads version {FORMAT_VERSION}, not {version}. {advice}"
        raise ScenarioError(("format_version",), fault.strip())
    try:
        return Document.model_validate(document)
    except pydantic.ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the better clue.
        raise _explained(
            min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        ) from None


def _explained(error: Any) -> ScenarioError:
    key, kind = error["loc"], error["type"]
    if kind == "extra_forbidden":
        return unknown(key, key[-1], _table_at(key[:-1]).model_fields)
    if kind == "missing":
        hint = f" Start the file with format_version = {FORMAT_VERSION}."
        return ScenarioError(key, _FAULTS[kind] + hint * (key == ("format_version",)))
    if kind == "list_type" and key[-1] in ("process", "alternative", "limit", "data"):
        heading = ".".join(part for part in key if isinstance(part, str))
        return ScenarioError(key, f"head each one [[{heading}]], with double brackets.")
    fault = _FAULTS.get(kind, error["msg"].replace("Input should", "this must"))
    return ScenarioError(key, f"{fault}, not {shown(error['input'])}.")


def _table_at(key: Key) -> Any:
    table: Any = Document
    for name in (part for part in key if isinstance(part, str)):
        kinds = [table.model_fields[name].annotation]
        while not (isinstance(kinds[0], type) and issubclass(kinds[0], Table)):
            kinds = [*kinds[1:], *typing.get_args(kinds[0])]
        table = kinds[0]
    return table
