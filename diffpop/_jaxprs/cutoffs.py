"""Find the inputs of a traced program that move a comparison, a rounding or a ranking.

JAX gives such a step a slope of zero, and says nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from diffpop._jaxprs.programs import CALLS

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_STAIRS = ("floor", "ceil", "round", "rem", "sign", "argmax", "argmin", "atan2")
# These step only in what they give as whole numbers.
_TO_WHOLE = ("convert_element_type", "bitcast_convert_type", "sort", "top_k")
# Whoever wrote these gave them their derivative.
_TRUSTED = ("custom_jvp_call", "custom_vjp_call", "sort")
_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "broadcast_in_dim", "convert_element_type")
_MAY_BE_NEGATIVE = ("sub", "neg", "log", "sin", "cos")

# The labels of the inputs on which a number depends, and `SIGNED` if it may be below zero.
Sources: TypeAlias = frozenset[Any]
SIGNED = "signed"
# A step, within the equations that enclose it, outermost first, and the sources that move it.
Cutoff: TypeAlias = tuple[tuple[Any, ...], Sources]


def cutoffs(jaxpr: Any, sources: Sequence[Sources]) -> list[Cutoff]:
    """The steps of a program, given the sources of its constants and then of its inputs."""
    found: list[Cutoff] = []
    _follow(jaxpr, sources, (), found.append)
    return found


def thresholds(function: Callable, *arguments: Any) -> list[Any]:
    """The arrays that a function closes over and that move a step in one of its arguments."""
    closed = jax.make_jaxpr(function)(*arguments)
    labels = [*range(len(closed.consts)), *["argument"] * len(arguments)]
    found = cutoffs(closed.jaxpr, [frozenset([label]) for label in labels])
    moving = {label for _, sources in found if "argument" in sources for label in sources}
    return [constant for label, constant in enumerate(closed.consts) if label in moving]


def reaching(jaxpr: Any, sources: Sequence[Sources]) -> Sources:
    """The sources on which the results depend by way of floats, and so may depend smoothly."""
    return frozenset().union(*_follow(jaxpr, sources, (), lambda _: None))


def within(equation: Any, varying: Sequence[bool]) -> bool:
    """Whether an equation is, or holds, a step that one of its `varying` operands moves."""
    found: list[Cutoff] = []
    _through(equation, [frozenset([0] if flag else []) for flag in varying], (), found.append)
    return any(0 in sources for _, sources in found)


def is_float(var: Any) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.floating)


def is_step(equation: Any) -> bool:
    name, inputs = equation.primitive.name, equation.invars
    if name in COMPARISONS:
        return inputs[0] is not inputs[1]  # x != x is only a test for NaN.
    return name in _STAIRS or (name in _TO_WHOLE and not all(map(is_float, equation.outvars)))


def is_rounding(equation: Any) -> bool:
    """Whether a step is one of a staircase, whose steps may be many and slight."""
    return equation.primitive.name in ("floor", "ceil", "round", "rem", "convert_element_type")


def is_guard(cutoff: Cutoff) -> bool:
    """Whether it only asks if an amount is above 0, as one does before dividing by it."""
    equation, sources = cutoff[0][-1], cutoff[1]
    zero = any(isinstance(var, Literal) and not np.any(var.val) for var in equation.invars)
    return zero and equation.primitive.name in COMPARISONS and SIGNED not in sources


def _follow(
    jaxpr: Any, sources: Sequence[Sources], outer: tuple[Any, ...], note: Callable[[Cutoff], None]
) -> list[Sources]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), sources, strict=True))

    def read(var: Any) -> Sources:
        if not is_float(var):
            return frozenset()
        if isinstance(var, Literal):
            return frozenset([SIGNED] if np.any(np.asarray(var.val) < 0) else [])
        return known[var]

    # What is made from an absolute value. A ratio such as x / |x| steps with no comparison.
    absolute: set[int] = set()
    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, [read(var) for var in equation.invars]
        results = _through(equation, given, outer, note)
        known.update(zip(equation.outvars, results, strict=True))
        holds = not absolute.isdisjoint(map(id, equation.invars))
        if name == "div" and holds and given[0] == given[1] and given[0] > {SIGNED}:
            note(((*outer, equation), given[0]))
        elif name == "abs" or (holds and name in _ARITHMETIC):
            absolute.add(id(equation.outvars[0]))
    return [read(var) for var in jaxpr.outvars]


def _through(
    equation: Any, given: list[Sources], outer: tuple[Any, ...], note: Callable[[Cutoff], None]
) -> list[Sources]:
    name, place = equation.primitive.name, (*outer, equation)
    joined = frozenset([SIGNED] if name in _MAY_BE_NEGATIVE else []).union(*given)
    for inner in _bodies(equation):
        fixed: list[Sources] = [frozenset()] * len(inner.constvars)
        if name in CALLS:
            return _follow(inner, [*fixed, *given], place, note)
        # In a loop, any operand may reach any other.
        _follow(inner, [*fixed, *[joined] * len(inner.invars)], place, note)
    if joined - {SIGNED} and is_step(equation):
        note((place, joined))
    return [joined] * len(equation.outvars)


def _bodies(equation: Any) -> Iterator[Any]:
    if equation.primitive.name not in _TRUSTED:
        yield from jaxprs_in_params(equation.params)
