"""A user's function, captured by what it computes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from diffpop._errors import InputError


class Program:
    """A traced program that equals any other that computes the same."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        inputs = [
            jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype)
            for var in (*jaxpr.constvars, *jaxpr.invars)
        ]
        split = len(jaxpr.constvars)

        def program(*values: Array) -> Any:
            return self(values[:split], values[split:])

        # The lowered text spells out every constant, and the jaxpr names any custom derivative.
        self._text = str(jaxpr) + jax.jit(program).lower(*inputs).as_text()

    def closed(self, constants: Any) -> ClosedJaxpr:
        return ClosedJaxpr(self.jaxpr, list(constants))

    def __call__(self, constants: Any, inputs: Any) -> Array:
        return jaxpr_as_fun(self.closed(constants))(*inputs)[0]

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._text == other._text


def depends(function: Callable[[Array], Any], argument: Array) -> bool:
    """Whether any result of a function is made from its one array."""
    return _read(jax.make_jaxpr(function)(argument).jaxpr)[0]


def _read(jaxpr: Any) -> list[bool]:
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(var) in needed for var in jaxpr.invars]


class Frozen(eqx.Module):
    """A function of one pytree, as a pytree whose leaves are the arrays that it closes over.

    JAX caches compiled code by a function's identity. A lambda written afresh would recompile each
    time, and, worse, one whose global threshold has changed would give the old answer. Tracing it
    on each call mends both, and lets derivatives reach what it closes over.
    """

    constants: list[Array]
    program: Program = eqx.field(static=True)

    def __init__(self, function: Callable[[Any], Any], example: Any) -> None:
        if not callable(function):
            raise InputError(f"Expected a function, such as lambda run: ..., not {function!r}.")
        traced = jax.make_jaxpr(lambda given: jnp.asarray(function(given), float))(example)
        self.constants = list(traced.consts)
        self.program = Program(traced.jaxpr)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape

    @property
    def arity(self) -> int:
        """How many arrays it is given."""
        return len(self.program.jaxpr.invars)

    def reads(self, example: Any) -> Any:
        """A tree like its argument, which says of each array whether the result is made from it."""
        return jax.tree.unflatten(jax.tree.structure(example), _read(self.program.jaxpr))

    def __call__(self, given: Any) -> Array:
        return self.program(self.constants, jax.tree.leaves(given))
