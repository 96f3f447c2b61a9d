"""Compiling small kernels quickly. One fit spends far longer compiling than running."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from diffpop import _traces
from diffpop.inference.form import Form

BLOCK = 32
_HURRY = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}


@functools.cache
def compiled(function: Callable, effort: int | None, *static: str) -> Callable:
    """`function` jitted. On a CPU a low `effort` (0 to 2) compiles sooner and runs slower."""
    wanted = {"xla_backend_optimization_level": effort, **_HURRY}
    hurried = effort is not None and jax.default_backend() == "cpu"
    options = {name: value for name, value in wanted.items() if hurried and _known(name, value)}
    return jax.jit(function, static_argnames=static, compiler_options=options or None)


def kernel_of(function: Callable, effort: int, /, **static: Any) -> Callable:
    """`function(*arrays, **static)` compiled. It must give a plain tuple of arrays.

    Its trace is kept between runs if traces are being kept and all its code is diffpop's.
    """
    if not (_traces.keeping() and all(map(_is_ours, static.values()))):
        return functools.partial(compiled(function, effort, *static), **static)

    def run(*arrays: Any) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with _loading(function, *static.values()):
            program = _kept(function, effort, tuple(static.items()), tree, shapes)
        return program(*leaves)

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
    return compiled(_traces.traced(flat, f"{names} of {tree}", arrays), effort)


def effort_for(form: Form) -> int:
    """A likelihood with an inner solver runs long enough to repay some optimisation."""
    return int(form.solved_numerically)


def in_blocks(function: Callable, vectors: np.ndarray, *shared: Any, form: Form) -> list:
    """The arrays of `function(vector, *shared, form)` for each row, in float64, compiled once."""
    padded = np.resize(vectors, (-(-len(vectors) // BLOCK), BLOCK, vectors.shape[1]))
    kernel = kernel_of(_each, effort_for(form), function=function, form=form)
    shared = jax.tree.map(np.asarray, shared)

    def run(block: np.ndarray) -> list[np.ndarray]:
        with jax.enable_x64(True):
            return [np.asarray(part) for part in kernel(block, shared)]

    with threads() as pool:
        blocks = [run(padded[0]), *pool.map(run, padded[1:])]
    return [np.concatenate(parts)[: len(vectors)] for parts in zip(*blocks, strict=True)]


def threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 8))


def _each(vectors: Any, shared: tuple, function: Callable, form: Form) -> tuple:
    found = jax.vmap(lambda vector: function(vector, *shared, form))(vectors)
    return tuple(jax.tree.leaves(found))


@functools.cache
def _known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except (RuntimeError, ValueError):
        return False
    return True
