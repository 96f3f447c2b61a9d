"""Find the comparisons in a user's function, and replay it with numbers for their truth values."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from diffpop._errors import InputError
from diffpop._jaxprs.cutoffs import (
    COMPARISONS,
    SIGNED,
    cutoffs,
    is_float,
    is_rounding,
    is_step,
    reaching,
    within,
)
from diffpop._jaxprs.frozen import Frozen
from diffpop._jaxprs.programs import CALLS, bind, replay

_LOGIC: dict[str, Callable[..., Array]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
    "not": lambda a: 1 - a,
    "reduce_or": lambda a, axes, **_: jnp.max(a, axes),
    "reduce_and": lambda a, axes, **_: jnp.min(a, axes),
    "convert_element_type": lambda a, **_: a,
}


# What may be done with softened truth values, and which operands are indices that stay whole.
_ARITHMETIC: dict[str, range] = {
    **dict.fromkeys(("add", "sub", "mul", "neg", "max", "min", "cumsum"), range(0)),
    **dict.fromkeys(("reduce_sum", "reduce_max", "reduce_min", "cummax", "cummin"), range(0)),
    **dict.fromkeys(("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose"), range(0)),
    **dict.fromkeys(("rev", "concatenate", "stack", "cumprod", "reduce_prod"), range(0)),
    "select_n": range(1),
    "dynamic_slice": range(1, 99),
    "gather": range(1, 2),
}


_CANNOT = (
    "The relaxed estimator cannot smooth the statistic's `{}`. Write its thresholds as "
    'comparisons, such as run.total.min() < 20, outside any loop, or pass estimator="difference".'
)


@dataclasses.dataclass(frozen=True)
class _Moving:
    """A float that depends on what the function is given."""

    value: Any


class Thresholds(NamedTuple):
    """A function's comparisons of what it is given. Its constants are numbered first."""

    # Those that move a comparison, and those of them that reach the result in no other way.
    moved: list[int]
    only: list[int]
    # Those that move a rounding.
    rounded: set[int]
    has_equality: bool
    # Whether it is constant between its steps.
    is_flat: bool


def thresholds(function: Frozen) -> Thresholds:
    jaxpr, fixed = function.program.jaxpr, len(function.constants)
    sources = [frozenset([at]) for at in range(fixed + function.arity)]
    found = [(place[-1], by - {SIGNED}) for place, by in cutoffs(jaxpr, sources)]
    found = [(equation, by) for equation, by in found if max(by) >= fixed]
    rounded = {at for equation, by in found if is_rounding(equation) for at in by}
    moved, smooth = sorted({at for _, by in found for at in by}), reaching(jaxpr, sources)
    equal = any(equation.primitive.name in ("eq", "ne") for equation, _ in found)
    return Thresholds(
        moved, [at for at in moved if at not in smooth], rounded, equal, not smooth - {SIGNED}
    )


def softened(function: Frozen, given: Any, compare: Callable[..., Array]) -> Array:
    """`function(given)`, with `compare(name, a, b)` from 0 to 1 for each comparison of `given`."""

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        flags = [isinstance(operand, _Moving) for operand in operands]
        if any(flags) and equation.primitive.name in CALLS:
            return replay(equation.params["jaxpr"], operands, apply)
        results = _apply(equation, [*map(_bare, operands)], flags, compare)
        return [*map(_moving, results)] if any(flags) else results

    program = function.program.closed(function.constants)
    return _bare(replay(program, [*map(_moving, jax.tree.leaves(given))], apply)[0])


def _moving(value: Any) -> Any:
    return _Moving(value) if eqx.is_inexact_array(value) else value


def _bare(value: Any) -> Any:
    return value.value if isinstance(value, _Moving) else value


def _apply(equation: Any, given: list[Any], flags: list[bool], compare: Callable[..., Any]) -> list:
    name, inputs = equation.primitive.name, equation.invars
    truths = [varies and not is_float(var) for var, varies in zip(inputs, flags, strict=True)]
    floats = [jnp.asarray(value, float) for value in given] if any(flags) else given
    if any(flags) and name in COMPARISONS and is_step(equation):
        return [compare(name, *floats)]
    if any(truths):
        if name in _LOGIC:
            return [_LOGIC[name](*floats, **equation.params)]
        if name == "select_n" and truths[0] and len(given) == 3:
            truth, no, yes = floats
            mixed = jnp.where((truth > 0) & (truth < 1), yes - no, 0.0)
            return [jnp.where(truth >= 1, yes, no + truth * mixed)]
        if name not in _ARITHMETIC:
            raise InputError(_CANNOT.format(name))
        given = [given[at] if at in _ARITHMETIC[name] else new for at, new in enumerate(floats)]
    elif any(flags) and within(equation, flags):
        raise InputError(_CANNOT.format(name))
    return bind(equation, given)
