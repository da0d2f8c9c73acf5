"""How data flows: images, filters, their parameters, and lazy updates."""

from .contract import check_filter
from .estimator import Estimator
from .events import Event
from .filter import Filter
from .image import Image
from .linear import Diagonal, Identity, LinearFilter, Operator
from .node import Node
from .parameter import Input, Parameter

__all__ = [
    "Diagonal",
    "Estimator",
    "Event",
    "Filter",
    "Identity",
    "Image",
    "Input",
    "LinearFilter",
    "Node",
    "Operator",
    "Parameter",
    "check_filter",
]
