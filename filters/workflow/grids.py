"""The volumes that a user names, and the grid to reconstruct on."""

from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import Grid, InputError
from fewview.pipeline import Image, Node
from fewview.pipeline.parameter import as_node

from ..io.images import ImageReader
from .keywords import check_value
from .outputs import file_in


def as_volume(name: str, given: Any) -> Node:
    """The volume that the keyword `name` stands for: a file, a result's folder or an image."""
    if isinstance(given, Path):
        return ImageReader(file_in(given, "volume"))
    if not isinstance(given, np.ndarray | list):
        return check_value(name, given, as_node)
    if name != "truth":  # A truth is matched by index.
        raise InputError(f"`{name}` needs a voxel size. Give it as Image(array, spacing).")
    return Image(given)


def choose_grid(
    default: Grid,
    size: tuple[int, ...] | None = None,
    spacing: tuple[float, ...] | None = None,
    origin: tuple[float, ...] | None = None,
    like: Any = None,
) -> Grid:
    """What is not given keeps the extent and the centre of `like`, or of the default."""
    model = default if like is None else like
    model = model if isinstance(model, Grid) else as_volume("like", model).grid
    if not (size or spacing or origin):
        return model
    steps = np.array(spacing or model.spacing)
    counts = size or np.maximum(np.rint(np.multiply(model.size, model.spacing) / steps), 1)
    centre = model.origin + (np.array(model.size) - 1) / 2 * model.spacing
    return Grid(counts, steps, origin or centre - (np.array(counts) - 1) / 2 * steps)


def middle(count: int, kept: int) -> slice:
    first = max((count - kept) // 2, 0)
    return slice(first, min(first + kept, count))
