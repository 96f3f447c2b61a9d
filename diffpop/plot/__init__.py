"""Matplotlib figures of results.

Every function takes `ax=None` and returns the `Figure`. None needs a display or changes a
Matplotlib setting. Save a figure with `figure.savefig("name.png")`, or pass axes made by
`matplotlib.pyplot` to see it in a window.
"""

import pkgutil
from importlib import import_module
from typing import Any


def _figures() -> dict[str, Any]:
    """What each public module of this package lists in its `__all__`."""
    names = [found.name for found in pkgutil.iter_modules(__path__) if found.name[0] != "_"]
    modules = [import_module(f"{__name__}.{name}") for name in names]
    return {name: getattr(module, name) for module in modules for name in module.__all__}


_FIGURES = _figures()
globals().update(_FIGURES, __all__=sorted(_FIGURES))


def __getattr__(name: str) -> Any:
    raise AttributeError(f"diffpop.plot has no figure {name!r}. It has: {', '.join(_FIGURES)}.")
