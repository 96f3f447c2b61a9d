"""What nature does to a population: births, deaths, growth, movement, good and bad years."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
