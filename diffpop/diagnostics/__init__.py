"""Intervals for a fit, and checks of it. Each result has a figure in `diffpop.plot`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
