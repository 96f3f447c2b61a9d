"""Compiling small kernels quickly. One fit spends far longer compiling than running."""

import functools
from collections.abc import Callable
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


def kernel_of(function: Callable, effort: int, form: Form) -> Callable:
    """`function(*arrays, form=form)` compiled. It must give a plain tuple of arrays.

    Its trace is kept between runs if traces are being kept and the law is one of diffpop's.
    """
    ours = form.law.__module__.startswith("diffpop.") and not form.constants.values
    if not (ours and _traces.keeping()):
        return functools.partial(compiled(function, effort, "form"), form=form)

    def run(*arrays: Any) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return _kept(function, effort, form, tree, shapes)(*leaves)

    return run


@functools.cache
def _kept(function: Callable, effort: int, form: Form, tree: Any, shapes: tuple) -> Callable:
    def flat(*leaves: Any) -> Any:
        return function(*tree.unflatten(leaves), form=form)

    name = f"{function.__module__}.{function.__qualname__} of {tree} for {form}"
    arrays = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    return compiled(_traces.traced(flat, name, arrays), effort)


def effort_for(form: Form) -> int:
    """A likelihood with an inner solver runs long enough to repay some optimisation."""
    return int(form.solved_numerically)


def in_blocks(function: Callable, vectors: np.ndarray, *shared: Any, form: Form) -> Any:
    """`function(vector, *shared, form)` for each row, in float64, with one compilation."""
    padded = np.resize(vectors, (-(-len(vectors) // BLOCK), BLOCK, vectors.shape[1]))
    kernel = compiled(_each, effort_for(form) if form.noise == "both" else 0, "function", "form")
    shared = jax.tree.map(np.asarray, shared)
    with jax.enable_x64(True):
        blocks = [kernel(block, shared, function=function, form=form) for block in padded]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(vectors)], *blocks)


def _each(vectors: Any, shared: tuple, function: Callable, form: Form) -> Any:
    return jax.vmap(lambda vector: function(vector, *shared, form))(vectors)


@functools.cache
def _known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except (RuntimeError, ValueError):
        return False
    return True
