"""The keys of a scenario's `[optimize]` table."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from diffpop.workflows.scenario._tables import (
    MOST_ALTERNATIVES,
    MOST_PROCESSES,
    MOST_REPLICATES,
    Amount,
    Name,
    ProcessTable,
    Table,
)

Chance = Annotated[float, Field(ge=0, le=1)]
Replicates = Annotated[int, Field(ge=2, le=MOST_REPLICATES)]
# One name, or a list of them.
Names = Annotated[
    list[str],
    Field(min_length=1, max_length=MOST_PROCESSES),
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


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
    estimator: Literal["score", "relaxed"] | None = None
    iterations: Annotated[int, Field(ge=1, le=100_000)] | None = None
    replicates: Replicates | None = None
    final_replicates: Replicates | None = None
    limit: list[RiskLimit] = Field(default_factory=list, max_length=20)
    process: list[ProcessTable] = Field(default_factory=list, max_length=MOST_PROCESSES)
