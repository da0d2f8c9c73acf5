# The public names. In a stub, `X as X` exports X.
# ruff: noqa: I001
from . import filters as filters, geometry as geometry, pipeline as pipeline
from .filters.workflow.batch import reconstruct_batch as reconstruct_batch
from .filters.workflow.reconstruction import reconstruct as reconstruct
from .filters.workflow.result import Result as Result, load as load
from .filters.workflow.segmenting import segment as segment

__version__: str
