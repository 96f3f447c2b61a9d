"""The kernels of a fit, which spends far longer tracing and compiling them than running them."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from diffpop._runtime import traces
from diffpop._runtime.blocks import by_blocks
from diffpop._runtime.compiling import compiled
from diffpop._runtime.settings import on_cpu
from diffpop.inference.form import Form

BLOCK = 32


def kernel_of(function: Callable, effort: int, /, **static: Any) -> Callable:
    """`function(*arrays, **static)` compiled. It must give a plain tuple of arrays.

    Its trace is kept between runs if traces are being kept and all its code is diffpop's.
    """
    if not (traces.keeping() and all(map(_is_ours, static.values()))):
        return functools.partial(compiled(function, effort, *static), **static)

    def run(*arrays: Any) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with _loading(function, *static.values()):
            program = _kept(function, effort, tuple(static.items()), tree, shapes)
        # Its own results are committed to a device, and if fed back would have it compiled again.
        found = program(*leaves)
        return tuple(map(np.asarray, found)) if on_cpu() else found

    return run


def _is_ours(static: Form | Callable) -> bool:
    if isinstance(static, Form):
        return _is_ours(static.law) and not static.constants.values
    return static.__module__.startswith("diffpop.")


@functools.cache
def _loading(*kernel: Any) -> threading.Lock:
    """A lock for each kernel, so that two threads do not both trace and compile it."""
    return threading.Lock()


@functools.cache
def _kept(function: Callable, effort: int, static: tuple, tree: Any, shapes: tuple) -> Callable:
    def flat(*leaves: Any) -> Any:
        return function(*tree.unflatten(leaves), **dict(static))

    names = [
        f"{part.__module__}.{part.__qualname__}" if callable(part) else part
        for part in (function, *dict(static).values())
    ]
    arrays = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    return compiled(traces.traced(flat, f"{names} of {tree}", arrays), effort)


def effort_for(form: Form) -> int:
    """A likelihood with an inner solver runs long enough to repay some optimisation."""
    return int(form.solved_numerically)


def in_blocks(function: Callable, vectors: np.ndarray, *shared: Any, form: Form) -> list:
    """The arrays of `function(vector, *shared, form)` for each row, in float64, compiled once."""
    kernel = kernel_of(_each, effort_for(form), function=function, form=form)
    shared = jax.tree.map(np.asarray, shared)
    return list(by_blocks(lambda block: kernel(block, shared), vectors, BLOCK))


def _each(vectors: Any, shared: tuple, function: Callable, form: Form) -> tuple:
    found = jax.vmap(lambda vector: function(vector, *shared, form))(vectors)
    return tuple(jax.tree.leaves(found))
