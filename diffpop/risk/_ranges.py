"""The ranges over which a user lets parameters vary."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from diffpop._errors import InputError, check_choice
from diffpop._parameters import REAL, checked
from diffpop.results.tables import entry_names
from diffpop.simulation.names import Named


class Factor(NamedTuple):
    """Some entries of one flattened leaf, which vary together."""

    name: str
    leaf: int
    entries: range
    # From levels between 0 and 1 to values, with the entries on a new last axis.
    at: Callable[[np.ndarray], np.ndarray]


def factors_of(leaves: list[Named], ranges: Mapping[str, Any]) -> list[Factor]:
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("ranges must name parameters, as in {'growth.birth': (0.12, 0.16)}.")
    known: dict[str, tuple[int, range, tuple[int, ...]]] = {}
    for position, leaf in enumerate(leaves):
        if leaf.is_number:
            known[leaf.name] = position, range(leaf.value.size), leaf.value.shape
            for at, name in enumerate(entry_names(leaf.name, leaf.value.shape)):
                known[name] = position, range(at, at + 1), ()
    factors = []
    for name, given in ranges.items():
        spelled = str(name).replace(" ", "").replace(",", ", ")
        found = name if name in known else spelled
        check_choice("A name in ranges", found, known)
        position, entries, shape = known[found]
        factors.append(
            Factor(name, position, entries, _values(name, given, shape, leaves[position]))
        )
    for one, other in itertools.combinations(factors, 2):
        if one.leaf == other.leaf and set(one.entries) & set(other.entries):
            raise InputError(f"ranges sets the same number twice, in {one.name} and {other.name}.")
    return factors


def _values(
    name: str, given: Any, shape: tuple[int, ...], leaf: Named
) -> Callable[[np.ndarray], np.ndarray]:
    domain, label = leaf.domain or REAL, f"ranges: {name}"
    quantile = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if quantile is not None and not shape:

        def drawn(levels: np.ndarray) -> np.ndarray:
            values = np.asarray(quantile(levels), float)
            for value in values[~domain.contains(values)]:
                raise InputError(f"{label} must be {domain}, but its distribution gave {value:g}.")
            return values[..., None]

        return drawn
    if quantile is not None or np.shape(ends := checked(label, given, domain)) != (2, *shape):
        kind = f", each of shape {shape}, or name one entry" if shape else " or a distribution"
        raise InputError(f"{label} must be (low, high){kind}.")
    low, high = np.reshape(ends, (2, -1))
    if np.any(low > high) or np.all(low == high):
        raise InputError(f"{label} must run from low to high, not from {ends[0]} to {ends[1]}.")
    return lambda levels: low + levels[..., None] * (high - low)
