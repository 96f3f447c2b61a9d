"""What people do to a population: count it, take animals out, bring them in and move them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
