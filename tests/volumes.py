"""An object that no rotation turns into its mirror image, and its slices."""

import numpy as np

from fewview.filters import ImageReader

# An L in the lowest slices, with a long arm along +x and a short one along +z, and a post along +y.
L = np.zeros((8, 6, 10), np.uint8)  # [z, y, x]
L[1:3, 0:2, 1:9] = L[1:6, 0:2, 1:3] = L[1:3, 0:4, 1:3] = 1
SLICES = np.stack([L[:, y] for y in range(5, -1, -1)])  # from the top


def hand(image):
    """+1 if the long arm, the post and the short arm are right-handed in space, and -1 if not."""
    array = image.array
    points = image.grid.points(np.argwhere(array > array.min())[:, ::-1]) / image.spacing
    offsets = points - points.mean(axis=0)
    # Each arm pulls the mean its way, and the arms differ in length.
    arms = np.sign((offsets**3).sum(axis=0)) * np.eye(3)
    long, short, post = arms[np.argsort(-np.ptp(points, axis=0))]
    return np.sign(np.cross(long, post) @ short)


def assert_is_the_l(path, value=1, spacing=(0.02, 0.02, 0.02), air=0):
    reader = ImageReader(path)
    part = np.s_[1:4, 1:3, 2:7]
    expected = np.where(L, value, air)
    np.testing.assert_allclose(reader.update(part).array, expected[part], rtol=1e-6)
    image = ImageReader(path).update()
    np.testing.assert_allclose(image.array, expected, rtol=1e-6)
    np.testing.assert_allclose(image.spacing, spacing, rtol=1e-6)
    assert hand(image) == 1
    return image
