"""The job of `assess`: how many animals can be removed each year, and the report that says so."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
