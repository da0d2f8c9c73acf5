"""How data flows: images, filters, their parameters, and lazy updates."""

from .contract import check_filter
from .filter import Estimator, Filter, Output
from .image import Image
from .linear import Diagonal, Identity, LinearFilter, Operator
from .node import Node
from .parameter import Input, Parameter
from .process import Event, Process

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
    "Output",
    "Parameter",
    "Process",
    "check_filter",
]
