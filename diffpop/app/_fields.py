"""What the form calls each value of a scenario, and how it asks for it."""

import dataclasses
from typing import NamedTuple

from diffpop._parameters import NON_NEGATIVE, REAL, Domain, domain_of
from diffpop.scenario.processes import PROCESSES

TABS = {
    "population": "Population",
    "rates": "Life table",
    "crowding": "Crowding",
    "chance": "Chance",
    "movement": "Movement",
    "management": "Management",
    "run": "Run",
}
MOST_REGIONS, MOST_CLASSES = 20, 100


class Part(NamedTuple):
    """A process, or another table of the scenario."""

    name: str
    type: str


class Key(NamedTuple):
    """One value of a part. The empty name stands for the switch of the whole part."""

    part: Part
    name: str = ""

    def __str__(self) -> str:
        return "/".join((*self.part, self.name))


@dataclasses.dataclass(frozen=True)
class Field:
    """How to ask for a value. Axes are letters: r for region, s for sex and c for class.

    Attributes:
        kind: `number`, `whole`, `text`, `switch`, `sex`, `class` (one of them), `ticks` (several
            classes or regions) or `links` (a number for each pair of regions).
        tab: Where it is shown, if not with the rest of its part.
        axes: Those along which it may differ.
        always: Those along which it always does.
        start: Its text where the scenario has none.
        fill: The text of a new region or class. By default, that of the last.
        optional: Whether it has a switch.
        needs: An axis that must be longer than 1 for it to mean anything.
        slider: The top of its slider, or 0 for none.
        animals: Whether that is in multiples of the starting population.
        flat: Whether a scenario writes it as a plain list along its one axis.
        merged: Whether it shares a table with its neighbours.
    """

    label: str
    help: str = ""
    kind: str = "number"
    tab: str = ""
    axes: str = ""
    always: str = ""
    start: str = ""
    fill: str | None = None
    optional: bool = False
    needs: str = ""
    slider: float = 0
    animals: bool = False
    flat: bool = False
    merged: bool = False
    domain: Domain = REAL


NAME = Part("", "Name")
ABOUT = Part("", "About")
SHAPE = Part("", "Shape")
START = Part("", "Start")
NOISE = Part("", "Noise")
RISK = Part("", "Risk")
PSEUDO = Part("", "Pseudo")
RUN = Part("", "Run")
SETTINGS = (ABOUT, SHAPE, START, NOISE, RISK, PSEUDO, RUN)
# These are the same in every alternative.
SHARED = (ABOUT, SHAPE, NOISE, RISK, PSEUDO, RUN)

# The tab, heading and summary of each type of part. Those not listed go under Management.
HOMES = {
    "About": ("population", "", ""),
    "Shape": ("population", "Structure", "New regions and classes start as copies of the last."),
    "Start": ("population", "", ""),
    "Noise": ("chance", "", ""),
    "Risk": ("run", "", ""),
    "Pseudo": ("run", "Pseudo-extinction", "Too few adults for the population to count as wild."),
    "Run": ("run", "The run", ""),
    "AgeStructured": ("rates", "", ""),
    "BirthDeath": ("rates", "", ""),
    "Growth": ("rates", "", ""),
    "Stages": ("rates", "", ""),
    "YearlyStages": ("rates", "", ""),
    "Resource": ("crowding", "", ""),
    "Weather": ("chance", "", ""),
    "Catastrophe": ("chance", "", "A fire, flood or epidemic that strikes now and then."),
    "Migration": ("movement", "", "Animals move between regions, and none is lost."),
    "Translocation": ("movement", "", "Animals are caught, and released in another region."),
    "Quota": ("management", "", "Take a fixed number, or all if there are fewer."),
    "Proportional": ("management", "", "Take a share of the animals."),
    "Escapement": ("management", "", "Take every animal above a level."),
    "Stocking": ("management", "", "Release animals from elsewhere."),
}


def _rate(label: str, text: str = "", **more: object) -> Field:
    return dataclasses.replace(Field(label, text, axes="r", slider=1), **more)


def _crowding(label: str, text: str, needs: str = "") -> Field:
    return Field(
        label, text, tab="crowding", axes="r", optional=True, needs=needs, slider=4, animals=True
    )


def _noise(label: str, text: str, start: str) -> Field:
    return _rate(label, text, tab="chance", optional=True, start=start)


def _adults(label: str, needs: str = "") -> Field:
    return Field(
        label, optional=True, start="2", needs=needs, slider=1, animals=True, domain=NON_NEGATIVE
    )


_PATTERN = {
    "autocorrelation": _noise(
        "Runs of good and bad years", "The correlation between one step and the next.", "0.5"
    ),
    "region_correlation": dataclasses.replace(
        _noise("Regions differ", "Their correlation. When off, all share one environment.", "0"),
        axes="",
        needs="r",
    ),
}
_CHOSEN = {
    "sex": Field("Sex", kind="sex", needs="s"),
    "classes": Field("Classes", kind="ticks", always="c", start="true", needs="c"),
    "regions": Field("Regions", kind="ticks", always="r", start="true", needs="r"),
}
_REMOVAL = {
    **_CHOSEN,
    "threshold": Field("Only above this many animals", optional=True, slider=4, animals=True),
}
_EVERY = Field(
    "Steps between events",
    "1 is every step. The first event is in the first step.",
    kind="whole",
    start="1",
    domain=Domain(1, 1000),
)

_FIELDS: dict[str, dict[str, Field]] = {
    "Name": {"name": Field("Name", kind="text")},
    "About": {
        "title": Field("Title", kind="text"),
        "description": Field("Description", kind="text"),
    },
    "Shape": {
        "r": Field("Regions", kind="whole", domain=Domain(1, MOST_REGIONS)),
        "s": Field("Sexes", "1 or 2.", kind="whole", domain=Domain(1, 2)),
        "c": Field(
            "Age classes",
            "Each lasts one step. The last is open-ended.",
            kind="whole",
            domain=Domain(1, MOST_CLASSES),
        ),
        "regions": Field("Names of the regions", kind="text", always="r", fill="", needs="r"),
    },
    "Start": {"initial": Field("Animals at the start", always="rsc", domain=NON_NEGATIVE)},
    "Noise": {
        "demographic": Field(
            "Luck of individuals",
            "Demographic noise: each animal lives, dies and breeds by chance.",
            kind="switch",
        ),
        "environmental": Field(
            "Good and bad years",
            "Environmental noise. It acts only through the settings below.",
            kind="switch",
        ),
    },
    "Risk": {
        "threshold": Field(
            "Extinction threshold",
            "At or below this many animals, the population counts as extinct.",
            slider=1,
            animals=True,
            domain=NON_NEGATIVE,
        )
    },
    "Pseudo": {
        "adult_from": Field("First adult class", kind="class", axes="s", start="0", flat=True),
        "females": _adults("Adult females at or below"),
        "males": _adults("Adult males at or below", needs="s"),
        "adults": _adults("All adults at or below"),
    },
    "Run": {
        "steps": Field("Steps", kind="whole"),
        "years_per_step": Field("Years in a step"),
        "start_year": Field("First year"),
        "replicates": Field("Replicates", "More take longer, and are more precise.", "whole"),
        "seed": Field("Seed", "The same seed gives the same results.", "whole"),
    },
    "AgeStructured": {
        "survival": Field(
            "Survival", "The chance of surviving one step.", axes="r", always="sc", merged=True
        ),
        "births": Field(
            "Births", "The mean young of a female in one step.", axes="r", always="c", merged=True
        ),
        "weights": Field(
            "Biomass",
            "What one animal adds to crowding.",
            axes="r",
            always="sc",
            start="1",
            merged=True,
        ),
        "newborn_survival": _rate(
            "Newborn survival", "The chance of reaching the first class.", axes="rs"
        ),
        "female_fraction": _rate(
            "Share of young that are female",
            "Two sexes need it. With one, it counts daughters only.",
            optional=True,
        ),
        "male_maturity": Field(
            "First mature male class",
            "A region with no mature male has no births.",
            kind="class",
            axes="r",
            start="0",
            optional=True,
            needs="s",
            flat=True,
        ),
        "max_litter": Field(
            "Largest litter",
            "The most young of one female in a step. When off, there is no limit.",
            kind="whole",
            axes="rc",
            start="1",
            optional=True,
            domain=NON_NEGATIVE,
        ),
        "newborn_crowding": _crowding(
            "Crowding of the young", "The biomass that halves newborn survival."
        ),
        "oldest_crowding": _crowding(
            "Crowding of the old", "The biomass that halves survival in the last class."
        ),
        "male_crowding": _crowding(
            "Contests among males",
            "The number of mature males that halves the survival of maturing ones.",
            needs="s",
        ),
        "survival_crowding": _crowding(
            "Crowding of all classes", "The biomass that halves survival in every class."
        ),
        "abruptness": Field(
            "Abruptness", "How suddenly crowding sets in.", tab="crowding", axes="rs", start="2"
        ),
        "newborn_variation": _noise(
            "Variation in newborn survival", "At 1, a step can take it anywhere from 0 to 1.", "0.5"
        ),
        "capacity_cv": _noise(
            "Variation in the habitat", "The coefficient of variation of crowding's biomass.", "0.2"
        ),
        **_PATTERN,
    },
    "BirthDeath": {
        "birth": _rate("Birth rate", "The chance that an animal has one young in a step."),
        "death": _rate("Death rate", "The chance of dying in a step."),
        "breeding_limit": _crowding("Breeding limit", "With this many animals, none breeds."),
        "birth_sd": _noise("Variation in births", "The rate's standard deviation.", "0.01"),
        "death_sd": _noise("Variation in deaths", "The rate's standard deviation.", "0.01"),
        **_PATTERN,
        "poaching": _rate(
            "Poaching", "The chance of being poached in a step.", tab="management", optional=True
        ),
    },
    "Growth": {
        "process_sd": _noise("Variation in growth", "Its standard deviation, in logs.", "0.1"),
        **_PATTERN,
    },
    "Catastrophe": {
        "probability": _rate("Chance in a step"),
        "mortality": _rate("Chance that it kills an animal", axes="rsc"),
    },
    "Migration": {
        "propensity": _rate(
            "Propensity to move",
            "The chance of leaving in a step, if all regions are alike.",
            axes="rsc",
            start="0",
        ),
        "connectivity": Field(
            "Connectivity",
            "The ease of each move, from 0 to 1. Keep 1 for staying in a region.",
            kind="links",
            start="1",
            fill="1",
        ),
        "attractivity": Field(
            "Attractivity",
            "How much animals favour each region. Only the ratios matter.",
            always="r",
            start="1",
            optional=True,
            slider=1,
            flat=True,
        ),
        "avoid_crowding": Field(
            "Avoid crowding", "Animals favour regions where the young survive better.", "switch"
        ),
    },
    "Quota": {
        "number": Field(
            "Animals to take",
            "A number for several classes, sexes or regions is taken from them at random.",
            axes="rsc",
            start="0",
            fill="0",
            slider=1,
            animals=True,
        ),
        "every": _EVERY,
        **_REMOVAL,
    },
    "Proportional": {"rate": _rate("Share taken in a step", axes="rsc"), **_REMOVAL},
    "Escapement": {"level": Field("Level", axes="r", slider=4, animals=True), **_REMOVAL},
    "Stocking": {
        "number": Field(
            "Animals to release", axes="rsc", start="0", fill="0", slider=1, animals=True
        ),
        "every": _EVERY,
        "mortality": _rate("Deaths on release", "The chance for each animal.", optional=True),
        **_CHOSEN,
    },
}

# What any scenario can switch on, in the order of events, with the axes that each starts with.
OFFERED = {
    Part("catastrophe", "Catastrophe"): "",
    Part("harvest", "Quota"): "rsc",
    Part("random harvest", "Quota"): "",
    Part("ceiling", "Escapement"): "",
    Part("stocking", "Stocking"): "rsc",
    Part("migration", "Migration"): "",
}
_OFFERED_SUMMARIES = {
    Part("harvest", "Quota"): "Take a set number from each class.",
    Part("random harvest", "Quota"): "Take a number at random from chosen classes, as poachers do.",
}


def fields_of(part: Part) -> dict[str, Field]:
    """The fields that the form knows for a part, with the domains that its class declares."""
    return {name: declared(part, name, one) for name, one in _FIELDS.get(part.type, {}).items()}


def declared(part: Part, name: str, field: Field) -> Field:
    for own in dataclasses.fields(PROCESSES[part.type]) if part.name else ():
        if own.name == name and "domain" in own.metadata:
            return dataclasses.replace(field, domain=domain_of(own))
    return field


def home_of(part: Part) -> tuple[str, str, str]:
    """The tab, the heading and the summary of a part."""
    tab, heading, summary = HOMES.get(part.type, ("management", "", ""))
    summary = _OFFERED_SUMMARIES.get(part, summary)
    return tab, heading or part.name[:1].upper() + part.name[1:], summary
