"""Removing isolated voxels from a segmentation."""

import numpy as np
from scipy import ndimage

from fewview.pipeline import Filter, Image, Input


class Majority(Filter):
    """Remove isolated voxels from a segmentation, by a majority vote.

    `update()` gives 1 where most of the 3 × 3 × 3 voxels around are above 0, or in one slice most
    of the 3 × 3, and 0 elsewhere. The border is continued outwards.

    Parameters
    ----------
    labels : Image or Filter
        The segmentation.

    References
    ----------
    Wang (2016), equation 5.26, at half the count.
    """

    labels: Input = Input()
    halo = 1

    def compute(self, labels: Image) -> np.ndarray:
        return majority(labels.array > 0)


def majority(mask: np.ndarray) -> np.ndarray:
    window = [3 if n > 1 else 1 for n in mask.shape]
    return ndimage.uniform_filter(mask.astype(np.float32), window, mode="nearest") > 0.5
