"""The options of `diffpop fit` that are written as text: laws, pairs, lists and priors."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from diffpop._errors import InputError, check_choice

LAWS = ("exponential", "logistic", "theta-logistic", "gompertz", "beverton-holt", "ramp", "allee")


def law_called(name: str) -> Any:
    """The class of a law, from `theta-logistic` or `ThetaLogistic`."""
    from diffpop import growth

    plain = re.sub(r"[-_ ]", "", name).lower()
    name = next((law for law in LAWS if law.replace("-", "") == plain), name)
    check_choice("--law", name, LAWS)
    return getattr(growth, name.title().replace("-", ""))


def numbers(option: str, text: str) -> list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)):
        raise InputError(f"{option} takes numbers, with commas between them, not {text!r}.")
    return values


def fixed_values(given: Sequence[str] | None, periods: int) -> dict[str, Any]:
    """`--fix theta=4` and `--fix r[0]=0.08`, as the `fixed` of `fit`."""
    fixed: dict[str, Any] = {}
    for name, text in _once("--fix", given, "theta=4").items():
        value, *more = numbers(f"--fix {name}", text)
        if more:
            raise InputError(f"--fix {name} takes one number, with a decimal point, not {text!r}.")
        fixed[name] = value
    each = [f"r[{period}]" for period in range(periods)]
    if periods > 1 and "r" not in fixed and set(each) & set(fixed):
        fixed["r"] = [fixed.pop(name, None) for name in each]
    return fixed


def effects(given: Sequence[str] | None) -> dict[str, list[str]]:
    """`--covariate K=rain`, as the `covariates` of `fit`."""
    columns: dict[str, list[str]] = {}
    for name, column in _pairs("--covariate", given, "K=rain"):
        columns.setdefault(name, []).append(column)
    return columns


def priors(given: Sequence[str] | None) -> dict[str, Any]:
    """`--prior r=Normal(0.07,0.02)`, as NumPyro distributions."""
    from diffpop.bayes.priors import prior_from_text

    texts = _once("--prior", given, "r=Normal(0.07,0.02)")
    return {name: prior_from_text(f"--prior {name}", text) for name, text in texts.items()}


def _pairs(option: str, given: Sequence[str] | None, example: str) -> Iterator[tuple[str, str]]:
    for pair in given or ():
        name, _, value = (part.strip() for part in pair.partition("="))
        if not (name and value):
            raise InputError(f"{option} takes a name and a value, such as {example}, not {pair!r}.")
        yield name, value


def _once(option: str, given: Sequence[str] | None, example: str) -> dict[str, str]:
    values = {}
    for name, value in _pairs(option, given, example):
        if name in values:
            raise InputError(f"{option} gives {name} twice.")
        values[name] = value
    return values
