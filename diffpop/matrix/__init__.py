"""Stage-structured projection matrices, n(t + 1) = A n(t), with exact derivatives.

Functions take a square array or a `StageMatrix`, whose column is the stage left and whose row is
the stage entered, and return JAX arrays. They work under `jit`, `vmap`, `grad` and `hessian`. Bad
input raises `InputError`, or gives NaN under a transformation.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
