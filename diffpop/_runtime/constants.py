"""NumPy arrays that a user's function closes over, when it is traced in both precisions.

JAX remembers its conversion of each NumPy array, but not the precision for which it was made. So a
kernel or process that was simulated in float32 would not compile when it is fitted in float64.
"""

import functools
import weakref
from typing import Any

import jax
import numpy as np
from jax.interpreters import xla


@functools.cache
def convert_for_each_precision() -> None:
    """From now on, have JAX remember one conversion of an array for each precision."""
    handlers: Any = getattr(xla, "canonicalize_dtype_handlers", None)
    if handlers is None:
        return
    typed = type(handlers[np.ndarray](np.zeros(1)))
    # A program holds a constant once only if each use gives the same object.
    known: dict[tuple[int, Any], tuple[weakref.ref, weakref.ref]] = {}

    def converted(array: np.ndarray) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        key = id(array), dtype
        entry = known.get(key)
        found = None if entry is None else entry[1]()
        if found is None:

            def forget(_: weakref.ref) -> None:
                known.pop(key, None)

            found = typed(np.asarray(array, dtype))
            known[key] = weakref.ref(array, forget), weakref.ref(found, forget)
        return found

    handlers[np.ndarray] = converted
