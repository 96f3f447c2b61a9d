"""Compilation with XLA's options set, which only a call outside any transformation may do."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from diffpop._runtime.settings import on_cpu

_lock = threading.Lock()
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_HURRY = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def compiled(function: Callable, effort: int | None = None, *static: str) -> Callable:
    """`function` jitted for the default device.

    By default it is made to run fast, and all but its arrays are static. A small kernel spends far
    longer compiling than running. For one, give an `effort` from 0 to 2, where less compiles sooner
    on a CPU and runs slower, and name its `static` arguments.
    """
    with _lock:  # Threads that each made their own wrapper would each compile.
        return _jitted(function, effort, static, on_cpu())


@functools.cache
def _jitted(function: Callable, effort: int | None, static: tuple, cpu: bool) -> Callable:
    if effort is None:
        # Equinox hands other keywords on to `jax.jit`, though its signature does not say so.
        jit: Any = eqx.filter_jit
        return jit(function, compiler_options=_WIDE if cpu else None)
    wanted = {"xla_backend_optimization_level": effort, **_HURRY}
    options = {name: value for name, value in wanted.items() if cpu and _known(name, value)}
    return jax.jit(function, static_argnames=static, compiler_options=options or None)


@functools.cache
def _known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except (RuntimeError, ValueError):
        return False
    return True
