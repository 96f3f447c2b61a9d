"""What is seen of a population: counts, indices, harvests, and studies of marked animals."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
