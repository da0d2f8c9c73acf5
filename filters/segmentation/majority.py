"""Removing isolated voxels from a segmentation."""

import numpy as np
from scipy import ndimage

from fewview.pipeline import Filter, Image, Input, Parameter, checks


class Majority(Filter):
    """Remove isolated voxels from a segmentation, by a majority vote.

    `update()` gives 1 where most of the 3 × 3 × 3 voxels around are above 0, or in one slice most
    of the 3 × 3, and 0 elsewhere. The border is continued outwards.

    Parameters
    ----------
    labels : Image or Filter
        The segmentation.
    threshold : int, optional
        A voxel becomes 1 where more than this many of the 27, or the 9, are above 0. By default it
        is 13, or 4. A higher one thins the foreground.

    References
    ----------
    Wang (2016), equation 5.26.
    """

    labels: Input = Input()
    threshold: Parameter[int | None] = Parameter(
        default=None, check=checks.at_least(0), kw_only=True
    )
    halo = 1

    def compute(self, labels: Image) -> np.ndarray:
        return majority(labels.array > 0, self.threshold)


def majority(mask: np.ndarray, threshold: int | None = None) -> np.ndarray:
    counts, voters = mask.astype(np.uint8), 1
    for axis, n in enumerate(mask.shape):
        if n > 1:
            counts, voters = ndimage.convolve1d(counts, [1, 1, 1], axis, mode="nearest"), 3 * voters
    return counts > (voters // 2 if threshold is None else threshold)
