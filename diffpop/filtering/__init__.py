"""Any model against any data: its likelihood by a filter, its states, and its fit."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
