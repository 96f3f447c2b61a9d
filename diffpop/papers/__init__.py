"""The methods of the rhinoceros studies that diffpop implements, for any table of surveys."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
