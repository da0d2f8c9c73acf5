# The public names. In a stub, `X as X` exports X.
# ruff: noqa: I001
from . import filters as filters, geometry as geometry, pipeline as pipeline

__version__: str
