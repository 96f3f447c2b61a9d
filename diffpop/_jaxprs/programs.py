"""Replay the equations of a traced JAX program, in the same way on every supported JAX."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

CALLS = ("jit", "pjit")


def bind(equation: Any, given: Sequence[Any]) -> list[Any]:
    """Apply one equation as it stands."""
    settings = equation.primitive.get_bind_params(equation.params)
    inner, settings = settings if isinstance(settings, tuple) else ((), settings)
    result = equation.primitive.bind(*inner, *given, **settings)
    return list(result) if equation.primitive.multiple_results else [result]


def replay(
    closed: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
) -> list[Any]:
    """The outputs of a closed program, with `apply(equation, operands)` doing each equation."""
    jaxpr = closed.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *inputs), strict=True))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(var) for var in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]
