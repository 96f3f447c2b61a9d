"""Name the numbers of a model and its start, as the rows of a table."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from diffpop._errors import InputError, check_choice
from diffpop._parameters import NON_NEGATIVE, Domain, described_leaves
from diffpop.simulation.draws import is_draws
from diffpop.simulation.model import Model


class Named(NamedTuple):
    """One leaf of `(model, initial)`."""

    name: str
    value: Any
    domain: Domain | None
    # Whether its first axis runs over `Draws`.
    drawn: bool

    @property
    def is_number(self) -> bool:
        return eqx.is_inexact_array(self.value)


def named_leaves(model: Model, initial: Any) -> list[Named]:
    """Every leaf of `(model, initial)` in order, with a name such as `growth.birth`."""
    if "initial" in list(model):
        raise InputError("'initial' names the starting counts here. Rename that process.")
    found = []
    for owner, part in (*((name, model[name]) for name in model), ("initial", initial)):
        for name, value, domain in described_leaves(part.values if is_draws(part) else part, owner):
            found.append(Named(name, value, domain, is_draws(part) and np.ndim(value) > 0))
    assert len(found) == len(jax.tree.leaves((model, initial)))
    return found


def with_given_start(leaves: list[Named], initial: Any) -> list[Named]:
    """The leaves with the start on the axes that the user gave, and not on all three."""
    shape = np.shape(initial.values if is_draws(initial) else initial)
    start = leaves[-1]._replace(value=leaves[-1].value.reshape(shape), domain=NON_NEGATIVE)
    return [*leaves[:-1], start]


def chosen(leaves: Sequence[Named], parameters: str | Iterable[str] | None) -> list[bool]:
    """Which leaves are meant by some names, each of a parameter or of a whole process."""
    if parameters is None:
        return [leaf.is_number for leaf in leaves]
    wanted = [parameters] if isinstance(parameters, str) else list(parameters)
    if not wanted:
        raise InputError("parameters is empty. Leave it out to have them all.")
    known = [_with_owners(leaf.name) if leaf.is_number else [] for leaf in leaves]
    for name in wanted:
        check_choice("parameters", name, dict.fromkeys(one for names in known for one in names))
    return [any(name in names for name in wanted) for names in known]


def _with_owners(name: str) -> list[str]:
    return [*(name[:at] for at, mark in enumerate(name) if mark in ".["), name]
