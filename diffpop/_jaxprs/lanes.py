"""`vmap` with the replicates on the last axis of every array inside.

A processor's vectors run along an array's last axis. `jax.vmap` puts replicates first, which leaves
a handful of classes there and most lanes idle: an age-structured model then runs several times
slower. So a replicate's traced program is replayed here with the replicates last. An operation
without a rule of its own goes through `jax.vmap`, so the rules change speed and never a result.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from diffpop._jaxprs.programs import CALLS, bind, replay
from diffpop._runtime.settings import on_cpu
from diffpop.random.quantiles import ELEMENTWISE

_BROADCASTING = {
    *("add", "sub", "mul", "div", "rem", "pow", "max", "min", "select_n", "clamp"),
    *("and", "or", "xor", "shift_left", "shift_right_logical", "eq", "ne", "lt", "le", "gt", "ge"),
    "philox",
}
# Up to this many terms a sum is written out, so that it joins the loop that uses it.
_SHORT_SUM = 3


@dataclasses.dataclass(frozen=True)
class _Lanes:
    """An array with replicates on its last axis. Anything else is the same in every replicate."""

    array: Array


def over_replicates(function: Callable[..., Any], *batched: Any) -> Any:
    """`jax.vmap(function)(*batched)`."""
    leaves = jax.tree.leaves(batched)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batched)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    results = replay(program, [_Lanes(jnp.moveaxis(leaf, 0, -1)) for leaf in leaves], _apply)
    results = [jnp.moveaxis(_spread(result, len(leaves[0])), -1, 0) for result in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _spread(value: Any, size: int) -> Array:
    if isinstance(value, _Lanes):
        return value.array
    return jnp.broadcast_to(jnp.asarray(value)[..., None], (*jnp.shape(value), size))


def _aligned(value: Any, rank: int) -> Any:
    """An operand that broadcasts against `rank` axes and the replicates."""
    if isinstance(value, _Lanes):
        return lax.expand_dims(value.array, range(rank + 1 - value.array.ndim))
    if not jnp.ndim(value):
        return value
    return lax.expand_dims(value, (*range(rank - jnp.ndim(value)), rank))


def _apply(equation: Any, given: list[Any]) -> list[Any]:
    size = next((value.array.shape[-1] for value in given if isinstance(value, _Lanes)), None)
    if size is None:
        return bind(equation, given)
    name, settings = equation.primitive.name, equation.params
    shape = (*equation.outvars[0].aval.shape, size) if equation.outvars else ()
    if name in CALLS and settings["name"] in ELEMENTWISE:
        operands = (_aligned(value, len(shape) - 1) for value in given)
        return [_Lanes(ELEMENTWISE[settings["name"]](*operands))]
    if name in CALLS:
        return replay(settings["jaxpr"], given, _apply)
    if name == "scan" and (results := _scan(equation, given, size)) is not None:
        return results
    if name == "while":
        return _while(settings, given, size)
    if name == "cond" and not isinstance(given[0], _Lanes):
        return _cond(settings, given, size)
    if name in ("gather", "scatter-add") and not isinstance(given[1], _Lanes):
        return [_Lanes(_by_rows(equation, given, size))]
    if name in _BROADCASTING:
        operands = [_aligned(value, len(shape) - 1) for value in given]
        if name == "philox":
            operands = [lax.broadcast_to_rank(operand, len(shape)) for operand in operands]
        if name in ("select_n", "clamp"):
            operands = [jnp.broadcast_to(operand, shape) for operand in operands]
        return [*map(_Lanes, bind(equation, operands))]
    if (result := _rearranged(name, settings, given, shape)) is not None:
        return [_Lanes(result)]
    axes = [-1 if isinstance(value, _Lanes) else None for value in given]
    arrays = [value.array if isinstance(value, _Lanes) else value for value in given]
    results = jax.vmap(lambda *operands: bind(equation, operands), axes, -1)(*arrays)
    return [_Lanes(result) for result in results]


def _rearranged(name: str, settings: Any, given: list[Any], shape: tuple[int, ...]) -> Array | None:
    """The operations on axes for which `vmap` would move the replicates to the front."""
    first = _spread(given[0], shape[-1]) if shape else None
    if first is None:
        return None
    if name == "reshape" and settings["dimensions"] is None:
        return first.reshape(shape)
    if name == "broadcast_in_dim":
        axes = (*settings["broadcast_dimensions"], len(shape) - 1)
        return lax.broadcast_in_dim(first, shape, axes)
    if name == "transpose":
        return lax.transpose(first, (*settings["permutation"], len(shape) - 1))
    if name == "concatenate":
        return lax.concatenate([_spread(part, shape[-1]) for part in given], settings["dimension"])
    if name == "stack":
        return jnp.stack([_spread(part, shape[-1]) for part in given], settings["axis"])
    if name == "reduce_sum" and on_cpu():
        return _sum(first, tuple(settings["axes"]), shape)
    return None


def _sum(array: Array, axes: tuple[int, ...], shape: tuple[int, ...]) -> Array | None:
    """A sum in a form for which XLA writes vector code, as it does not for its own reduction."""
    terms = math.prod(array.shape[axis] for axis in axes)
    rows = jnp.moveaxis(array, axes, range(len(axes))).reshape(terms, math.prod(shape))
    if 0 < terms <= _SHORT_SUM:
        return functools.reduce(lax.add, [rows[term] for term in range(terms)]).reshape(shape)
    if terms and jnp.issubdtype(array.dtype, jnp.floating):
        return jnp.dot(jnp.ones(terms, array.dtype), rows, precision="highest").reshape(shape)
    return None


def _scan(equation: Any, given: list[Any], size: int) -> list[Any] | None:
    body, settings = equation.params["jaxpr"], equation.params
    ins, outs = body.jaxpr.invars, body.jaxpr.outvars
    if len(ins) != len(given) or len(outs) != len(equation.outvars):
        return None

    def whole(outer: Any, inner: Any) -> int:
        # What is scanned over, or stacked up, has one more axis outside the loop than inside.
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    carried, fixed = whole(equation.outvars, outs), whole(equation.invars, ins)
    constants, start, scanned = (
        given[: fixed - carried],
        given[fixed - carried : fixed],
        given[fixed:],
    )
    differs: list[bool] = []

    def step(carry: list[Array], slices: list[Any]) -> tuple[list[Array], list[Any]]:
        slices = [
            _Lanes(part) if isinstance(source, _Lanes) else part
            for part, source in zip(slices, scanned, strict=True)
        ]
        results = replay(body, [*constants, *map(_Lanes, carry), *slices], _apply)
        differs[:] = [isinstance(result, _Lanes) for result in results[carried:]]
        return [_spread(kept, size) for kept in results[:carried]], _bare(results[carried:])

    start = [_spread(value, size) for value in start]
    last, stacked = lax.scan(step, start, _bare(scanned), settings["length"], settings["reverse"])
    stacked = [
        _Lanes(rows) if lanes else rows for rows, lanes in zip(stacked, differs, strict=True)
    ]
    return [*map(_Lanes, last), *stacked]


def _by_rows(equation: Any, given: list[Any], size: int) -> Array:
    """Indices that all replicates share take, or add to, whole rows of replicates at once."""
    settings = dict(equation.params)
    axes = settings["dimension_numbers"]
    arrays = [value if at == 1 else _spread(value, size) for at, value in enumerate(given)]
    if equation.primitive.name == "gather":
        axes = axes._replace(offset_dims=(*axes.offset_dims, equation.outvars[0].aval.ndim))
        settings["slice_sizes"] = (*settings["slice_sizes"], size)
    else:
        axes = axes._replace(update_window_dims=(*axes.update_window_dims, arrays[2].ndim - 1))
    return equation.primitive.bind(*arrays, **settings | {"dimension_numbers": axes})


def _cond(settings: Any, given: list[Any], size: int) -> list[Any]:
    """A branch that all replicates take together, such as the choice of platform."""

    def branch(program: Any) -> Callable[[], list[Array]]:
        return lambda: [_spread(x, size) for x in replay(program, given[1:], _apply)]

    branches = [branch(program) for program in settings["branches"]]
    if (platforms := settings.get("branches_platforms")) is None:
        return [*map(_Lanes, lax.switch(given[0], branches))]
    pairs = zip(platforms, branches, strict=True)
    by_name = {name: one for names, one in pairs for name in names or ("default",)}
    return [*map(_Lanes, lax.platform_dependent(**by_name))]


def _while(settings: Any, given: list[Any], size: int) -> list[Any]:
    tested, used = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def running(carry: list[Array]) -> Array:
        inputs = [*given[:tested], *map(_Lanes, carry)]
        return _spread(replay(settings["cond_jaxpr"], inputs, _apply)[0], size)

    def turn(carry: list[Array]) -> list[Array]:
        results = replay(settings["body_jaxpr"], [*given[tested:used], *map(_Lanes, carry)], _apply)
        pairs, still = zip(results, carry, strict=True), running(carry)
        return [jnp.where(still, _spread(new, size), old) for new, old in pairs]

    start = [_spread(value, size) for value in given[used:]]
    return [*map(_Lanes, lax.while_loop(lambda carry: running(carry).any(), turn, start))]


def _bare(values: list[Any]) -> list[Any]:
    return [value.array if isinstance(value, _Lanes) else value for value in values]
