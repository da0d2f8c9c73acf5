"""The envelope of a sample, which separates it from the air around it."""

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from fewview.pipeline import Filter, Image, Input

from .phases import foreground

# A piece under this fraction of the largest is taken for noise or debris.
SPECK = 0.002
# Pores take less than the rest of this from a hull; a disc takes 0.785 of its square.
FILLED = 0.88


class SampleMask(Filter):
    """Find the envelope of a sample, to leave the air around it out of `Morphometry`.

    `update()` gives 1 within the convex hull of the bone, specks aside, and 0 elsewhere. Where the
    sample runs through two opposite faces of the volume, the hull is drawn out to them. So a core
    gives a cylinder, and a volume cut from within the bone gives all of itself.

    Parameters
    ----------
    segmentation : Image or Filter
        Labels, of which all above 0 are bone, or two values.
    """

    segmentation: Input = Input()

    def compute(self, segmentation: Image) -> np.ndarray:
        bone = foreground(segmentation, "The segmentation")
        if not bone.any():
            return bone.swapaxes(0, 1)
        labels = ndimage.label(bone, np.ones((3, 3, 3)))[0]
        sizes = np.bincount(labels[bone])
        hull = _convex_hull((sizes >= SPECK * sizes.max())[labels])
        for axis in range(3):
            prism = np.broadcast_to(hull.any(axis=axis, keepdims=True), hull.shape)
            runs_through = hull.take(0, axis).any() and hull.take(-1, axis).any()
            if runs_through and np.count_nonzero(hull) >= FILLED * np.count_nonzero(prism):
                hull = prism
        return hull.swapaxes(0, 1).copy()


def _convex_hull(voxels: np.ndarray) -> np.ndarray:
    ni, nj, nk = voxels.shape
    rows = np.nonzero(voxels.any(axis=2))
    ends = voxels.argmax(axis=2)[rows], nk - 1 - voxels[..., ::-1].argmax(axis=2)[rows]
    points = np.concatenate([np.column_stack([*rows, end]) for end in ends])
    # Each point gets a little volume, or one slice would have no hull.
    points = (points[:, None] + np.vstack([np.eye(3), -np.eye(3)]) / 4).reshape(-1, 3)
    i, j = np.ogrid[:ni, :nj]
    low, high = np.zeros((ni, nj)), np.full((ni, nj), nk - 1.0)
    for a, b, c, offset in np.unique(ConvexHull(points).equations.round(9), axis=0):
        limit = -(a * i + b * j + offset) / (c or 1e-12)
        np.maximum(low, limit, out=low) if c < 0 else np.minimum(high, limit, out=high)
    return (np.arange(nk) >= low[..., None]) & (np.arange(nk) <= high[..., None])
