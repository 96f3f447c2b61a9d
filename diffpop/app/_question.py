"""What one person has open on the Assessment tab: a table, its columns, and the question."""

import dataclasses
import inspect
from typing import Any

from diffpop._errors import InputError
from diffpop._parameters import NON_NEGATIVE, POSITIVE, PROBABILITY, Domain
from diffpop.app._columns import CHOICES, SINGLE, Upload
from diffpop.app._entries import typed_number
from diffpop.app._fields import Field
from diffpop.app._session import Edit, refusal
from diffpop.assessment.job import assess


def _asked(**fields: tuple[Any, ...]) -> dict[str, Field]:
    """Fields that start at the defaults of `assess`, and may be blank where there is none."""
    made = {}
    for name, (label, text, domain, *kind) in fields.items():
        default = inspect.signature(assess).parameters[name].default
        start = "" if not default else f"{default:.0%}" if domain.high == 1 else str(default)
        made[name] = Field(label, text, *kind, start=start, optional=not default, domain=domain)
    return made


_SHARE = Domain(0, 1, open=True)
_FASTEST = "In a year, before deaths, such as 15%. Give it if you know it."
MAIN = _asked(
    max_rate=("Fastest possible growth", _FASTEST, POSITIVE),
    years=("Years ahead", "How far to forecast.", Domain(1, 200), "whole"),
    floor=("Floor", "The share of today's numbers to stay above.", _SHARE),
    risk=("Acceptable risk", "The chance of ever falling to the floor.", _SHARE),
    removals=("A removal to try", "Animals a year. Optional.", NON_NEGATIVE, "whole"),
)
MORE = {
    "survey_at": Field(
        "Time of the survey", "0 is January and 1 is December.", start="0.5", domain=PROBABILITY
    ),
    **_asked(
        unit=("Unit", "1000 if the table is in thousands.", POSITIVE),
        death_rate=("Future death rate", "In place of the recorded rate.", PROBABILITY),
        replicates=("Replicates", "Futures to simulate.", Domain(2, 10**5), "whole"),
    ),
    "seed": Field("Seed", kind="whole", start="0", domain=Domain(0, 2**32 - 1)),
}
_FIELDS = MAIN | MORE
NOISES = {"observation": "In the counts", "process": "In the population", "both": "In both"}
READING = {
    "sheet": "Sheet",
    "population": "Population",
    "decimal": "Decimal mark",
    "dates": "Order of dates",
    "encoding": "Text encoding",
}
LABELS = READING | {"time": "Heading of the years"} | {n: f.label for n, f in _FIELDS.items()}


@dataclasses.dataclass
class Question:
    """Any change withdraws `confirmed`, so advice is never shown for other values than these."""

    file: tuple[str, bytes] | None = None
    roles: dict[str, str] = dataclasses.field(default_factory=dict)
    options: dict[str, str] = dataclasses.field(default_factory=dict)
    texts: dict[str, str] = dataclasses.field(
        default_factory=lambda: {name: field.start for name, field in _FIELDS.items()}
    )
    noise: str = ""
    confirmed: bool = False
    notice: str = ""

    def open(self, name: str, content: bytes) -> None:
        self.file, self.roles, self.options = (name, content), {}, {}
        self.confirmed, self.notice = False, ""
        # A unit belongs to its table, and would multiply the next one unseen.
        self.texts["unit"] = ""

    def apply(self, edit: Edit) -> None:
        action, name, value = edit.get("action"), edit.get("field", ""), edit.get("value", "")
        self.confirmed, self.notice = action == "confirm", refusal(edit)
        if action == "role":
            name = name or value
            role = value if edit.get("field") else "time"
            taken = role if role in SINGLE else None
            self.roles = {c: r for c, r in self.roles.items() if r != taken and c != name}
            self.roles |= {name: role} if role in CHOICES else {}
        elif action == "option" and name in READING:
            if name in ("sheet", "encoding"):
                self.roles = {}
                self.options.pop("population", None)
            self.options[name] = value.strip()
        elif action == "noise":
            self.noise = value
        elif name in self.texts:
            self.texts[name] = value

    def values(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The settings that were given, and the mistakes, by field."""
        values: dict[str, Any] = {"noise": self.noise or None}
        faults = {}
        for name, field in _FIELDS.items():
            try:
                if self.texts[name].strip() or not field.optional:
                    values[name] = typed_number(self.texts[name], field, name == "max_rate")
            except InputError as error:
                faults[name] = str(error)
        return values, faults

    def upload(self) -> Upload | None:
        options: dict[str, Any] = {name: value for name, value in self.options.items() if value}
        options["survey_at"] = self.values()[0].get("survey_at", 0.5)
        return self.file and Upload(*self.file, dict(self.roles), options)


def in_form(name: str, value: Any) -> str:
    """An option of the library, as the control of this tab that sets it."""
    if name == "columns":
        ((role, given),) = value.items()
        names = [repr(one) for one in (given if isinstance(given, list) else [given]) if one]
        menus = f"menu{'s' * (len(names) != 1)} above {' and '.join(names) or 'their columns'}"
        label = CHOICES.get(role if names else "ignore")
        return f"“{label}” in the {menus}" if label else f"the {menus}"
    if name == "count":
        return f"“{CHOICES[name]}” in the menu above its column"
    return f"“{LABELS[name]}”" + ("" if value is None else f" set to {value}")


def blamed(message: str) -> tuple[str | None, str]:
    """The field that a message of `assess` starts with or names, and the message in its words."""
    name, _, rest = message.partition(" ")
    if name in _FIELDS:
        return name, f"{LABELS[name]} {rest}"
    return next((name for name in _FIELDS if f"“{LABELS[name]}”" in message), None), message
