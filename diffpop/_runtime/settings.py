"""JAX's settings, which belong to each thread: precision, device and the rest."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from diffpop._parameters import is_traced
from diffpop._runtime.constants import convert_for_each_precision

T = TypeVar("T")


def float64() -> contextlib.AbstractContextManager:
    """Work in double precision until the block ends, as every driver does."""
    if not jax.enable_x64.value:
        convert_for_each_precision()
    return jax.enable_x64(True)


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """For code whose arguments broadcast as NumPy's do, whatever the caller's rank promotion.

    Never put it around a user's process or statistic, which is theirs to have checked.
    """
    with jax.numpy_rank_promotion("allow"):
        yield


def on_cpu() -> bool:
    """Whether the default device is a CPU. `jax.default_device` may have chosen it."""
    device: Any = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def is_transformed(tree: Any) -> bool:
    """Whether this call is inside a JAX transformation, even one that none of `tree` is part of."""
    return is_traced(tree) or is_traced(jax.lax.stop_gradient(jnp.zeros(())) + 0)


def carried(work: Callable[..., T]) -> Callable[..., T]:
    """`work`, for another thread to run with the settings that this one has now."""
    wanted = {name: getattr(jax.config, name) for name in _managers()}
    variables = contextvars.copy_context()

    def run(*arguments: Any) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in wanted.items():
                if getattr(jax.config, name) != value:
                    stack.enter_context(_managers()[name](value))
            return variables.copy().run(work, *arguments)

    return run


@functools.cache
def _managers() -> dict[str, Callable]:
    """By its name in `jax.config`, each setting that this JAX lets a `with` block change."""
    known = jax.config.values
    found = {one.name: one for one in vars(jax).values() if getattr(one, "name", "") in known}
    return found | {"jax_disable_jit": jax.disable_jit}
