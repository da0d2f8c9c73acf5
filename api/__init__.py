"""Reconstruction of two-phase objects from a few X-ray projections.

The public names are listed in __init__.pyi, and each is imported when it is first used.
"""

from importlib.metadata import version as _version

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = _version("fewview")
