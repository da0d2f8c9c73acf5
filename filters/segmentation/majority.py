"""Removing isolated voxels from a segmentation."""

import numpy as np
from scipy import ndimage

from fewview.pipeline import Filter, Image, Input


class Majority(Filter):
    """1 where most of the 3 × 3 × 3 voxels around are above 0; in one slice, of the 3 × 3.

    This is equation 5.26 of Wang (2016) at half the count. The border is continued outwards.
    """

    labels: Input = Input()
    halo = 1

    def compute(self, labels: Image) -> np.ndarray:
        return majority(labels.array > 0)


def majority(mask: np.ndarray) -> np.ndarray:
    window = [3 if n > 1 else 1 for n in mask.shape]
    return ndimage.uniform_filter(mask.astype(np.float32), window, mode="nearest") > 0.5
