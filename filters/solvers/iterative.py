"""What the loops of solvers share."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fewview.pipeline import Filter, Image, Node
from fewview.pipeline.runtime.pixelwise import norm

# An iterate, and the record of it.
Step = tuple[Image, dict[str, float]]


def now(node: Node) -> Image:
    """Compute an expression, holding no intermediate result longer than needed."""
    return node.update(release=True) if isinstance(node, Filter) else node.update()


def relative_change(step: np.ndarray, volume: np.ndarray) -> float:
    size = norm(step)
    return size and size / max(norm(volume), size)


def converge(steps: Iterator[Step], tolerance: float, iterations: int) -> Image:
    """The first iterate that changed by no more than `tolerance`, or the last."""
    for volume, record in islice(steps, iterations):  # noqa: B007
        if record["change"] <= tolerance:
            break
    return volume


def reciprocal(sums: np.ndarray) -> np.ndarray:
    """1 / sums, and 0 for the rays or voxels whose sum is lost in the rounding of float32."""
    return np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-6 * sums.max())
