"""Differentiable wildlife population models on JAX.

Names load on first use, so importing diffpop is quick, builds no array and changes no JAX setting.
They are listed in `__init__.pyi`, which type checkers read too.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
