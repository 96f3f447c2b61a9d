"""Parameters that know their domain.

A domain is declared once, on the field. It validates concrete input, flags bad values under a JAX
transformation, and gives optimisers an unconstrained scale.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from diffpop._errors import InputError

# A number, nested list or array on the way in; a float array or a tracer once stored.
Value: TypeAlias = Any


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of finite numbers. `open` leaves out its lower end."""

    low: float = -math.inf
    high: float = math.inf
    open: bool = False

    def contains(self, value: Value) -> Value:
        above = value > self.low if self.open else value >= self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def __str__(self) -> str:
        if self.low == -math.inf:
            return "a finite number" if self.high == math.inf else f"at most {self.high:g}"
        lower = f"above {self.low:g}" if self.open else f"at least {self.low:g}"
        return (
            f"finite and {lower}" if self.high == math.inf else f"{lower} and at most {self.high:g}"
        )


REAL = Domain()
POSITIVE = Domain(0.0, open=True)
NON_NEGATIVE = Domain(0.0)
PROBABILITY = Domain(0.0, 1.0)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is inside a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked(name: str, value: Value, domain: Domain = REAL) -> Value:
    """`value` as a float array, with the first entry outside `domain` named in an `InputError`.

    Concrete numbers are kept as NumPy float64, so that a model built in JAX's default precision
    loses no digits when a float64 driver uses it. Traced values pass unchecked.
    """
    if is_traced(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        if value is None or np.asarray(value).dtype.kind in "USc":
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array of numbers, not {value!r}."
        ) from None
    faults = np.argwhere(~np.atleast_1d(domain.contains(array)))
    if len(faults):
        index = tuple(int(i) for i in faults[0][: array.ndim])
        entry = f"{name}{list(index)}" if index else name
        raise InputError(f"{entry} must be {domain}, not {array[index]:g}.")
    return array


def one_number(name: str, value: Value, domain: Domain = REAL) -> Value:
    """`checked`, for a value that must not be an array of several."""
    number = checked(name, value, domain)
    if number.ndim:
        raise InputError(f"{name} must be one number, not {value!r}.")
    return number


def one_float(name: str, value: Any, domain: Domain = REAL) -> float:
    return float(one_number(name, value, domain))


def whole_number(name: str, value: Any, at_least: int = 0) -> int:
    """A size or an index: a concrete whole number, fixed at compile time."""
    if is_traced(value):
        raise InputError(f"{name} sets the shape of the result, so it cannot be traced by JAX.")
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (is_number and float(value).is_integer() and value >= at_least):
        raise InputError(f"{name} must be a whole number, at least {at_least}, not {value!r}.")
    return int(value)


def parameter(
    *,
    above: float | None = None,
    at_least: float = -math.inf,
    at_most: float = math.inf,
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a field of a law or a process, with the values that it may take.

    Bad values are then refused by name, and fits keep within the bounds.

    >>> import diffpop as dp
    >>> class Saturating(dp.growth.Law):
    ...     r: float = dp.parameter(above=0)
    ...     K: float = dp.parameter(above=0)
    ...     def per_capita(self, n):
    ...         return self.r * (self.K - n) / (self.K + n)
    """
    domain = Domain(at_least if above is None else above, at_most, open=above is not None)
    return eqx.field(default=default, metadata={"domain": domain})


def domain_of(field: dataclasses.Field) -> Domain:
    return field.metadata.get("domain", REAL)


def _holds_numbers(field: dataclasses.Field, value: Any) -> bool:
    """Whether a field is a rate or an amount, and not an index, a switch or a part."""
    if field.metadata.get("static") or (value is None and field.default is None):
        return False
    if "domain" in field.metadata:
        return not isinstance(value, eqx.Module)
    declared = getattr(field.type, "__name__", str(field.type))
    if declared.startswith(("int", "bool")) or isinstance(value, bool):
        return False
    return isinstance(value, int | float)


class Schedule(eqx.Module):
    """A value that changes with time, for any parameter of any process.

    The first axis is the step: the first entry applies from time 0 to time 1. A run longer than
    the schedule is refused, unless `repeat` is set, which starts it over.

    >>> import diffpop as dp
    >>> every_third_year = dp.policy.Quota(dp.Schedule([6, 0, 0], repeat=True))
    """

    values: Value
    repeat: bool = eqx.field(static=True)

    def __init__(self, values: Value, repeat: bool = False) -> None:
        self.values = checked("Schedule: values", values)
        self.repeat = bool(repeat)
        if self.values.ndim == 0 or not len(self.values):
            raise InputError(f"A Schedule needs one entry for each step, not {values!r}.")

    def at(self, step: Value) -> Value:
        """The value during a step, counted from 0."""
        return jnp.asarray(self.values)[step % len(self.values)]


def is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


class Parametrised(eqx.Module):
    """A module whose numbers become validated float leaves, so that new values never recompile."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            name = f"{type(self).__name__}: {field.name}"
            if isinstance(value, Schedule):
                checked(name, value.values, domain_of(field))
            elif _holds_numbers(field, value):
                # Equinox has frozen the module by now; this is the last step of building it.
                object.__setattr__(self, field.name, checked(name, value, domain_of(field)))


def described_leaves(
    tree: Any, name: str = "", domain: Domain | None = None
) -> Iterator[tuple[str, Any, Domain | None]]:
    """The name, value and declared domain of each leaf, in the order of `jax.tree.leaves`."""
    if jax.tree_util.all_leaves([tree]):
        yield name.lstrip("."), tree, domain
        return
    if isinstance(tree, Schedule):
        yield name.lstrip("."), tree.values, domain
        return
    fields = dataclasses.fields(tree) if isinstance(tree, eqx.Module) else ()
    domains = {f".{field.name}": field.metadata.get("domain") for field in fields}
    children = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)[0]
    for path, child in children if tree is not None else ():
        key = jax.tree_util.keystr(path)
        yield from described_leaves(child, name + key, domains.get(key))


def declared_values(tree: Any) -> Iterator[tuple[str, Value, Domain]]:
    """The name, value and domain of every parameter that declares one, in a pytree of modules."""
    for name, value, domain in described_leaves(tree):
        if domain is not None and eqx.is_array_like(value):
            yield name, value, domain


def with_array_leaves(tree: Any) -> Any:
    """`tree` with its numbers checked and made arrays, as `equinox.tree_at` may not leave them."""

    def convert(name: str, value: Any, domain: Domain | None) -> Any:
        if domain is not None and eqx.is_array_like(value):
            return checked(name, value, domain)
        return np.float64(value) if isinstance(value, float) else value

    leaves = [convert(*described) for described in described_leaves(tree)]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def within_domains(tree: Any) -> Bool[Array, ""]:
    """Whether every parameter is in its domain. Works under any JAX transformation."""
    verdicts = [jnp.all(domain.contains(value)) for _, value, domain in declared_values(tree)]
    return jnp.all(jnp.array(verdicts, dtype=bool))
