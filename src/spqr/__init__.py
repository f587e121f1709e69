"""Predict the whole distribution of an outcome from a table.

The public names are listed in `__init__.pyi`. Each loads on first use, so that `spqr --help`
needs no torch, and predicting needs neither Lightning nor Pyro.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
