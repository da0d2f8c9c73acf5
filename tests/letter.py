"""An L with a bead above its corner, which no rotation turns into its mirror image.

It is projected here from first principles, on the axes of NeXus: Z along the beam, Y up, and X to
the left as seen from the source. A stage turns the sample, counter-clockwise as seen from above.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from fewview.filters import FDK, prepare
from fewview.geometry import Grid

COLUMNS, ROWS, VOXEL, WHITE = 32, 16, 0.05, 30_000
SID, SDD = 4.0, 12.0
TURN = np.arange(48) * 7.5
RADIUS, ATTENUATION = 0.125, 2.0
BEADS = (
    0.25 * np.array([(0, 0, 0), (1, 0, 0), (2, 0, 0), (3, 0, 0), (0, 0, 1), (0, 0, 2), (0, 1, 0)])
) - (0.3, 0.12, 0.2)
GRID = Grid((COLUMNS, ROWS, COLUMNS), VOXEL)


def _centres(count):
    return VOXEL * (np.arange(count) - (count - 1) / 2)


def in_laboratory(points, turn, left=0.0, up=0.0, lean=(0, 0)):
    """`lean` is the degrees by which the top of the axis leans towards +X and +Z."""
    leaning = Rotation.from_euler("xz", (lean[1], -lean[0]), degrees=True)
    return (leaning * Rotation.from_euler("y", turn, degrees=True)).apply(points) + np.array(
        [left, up, 0]
    )


def photographs(turns=TURN, cone=False, left=0.0, up=0.0):
    """Counts [view, row from the top, column along X], as a camera behind the sample sees them."""
    x, y = np.meshgrid(_centres(COLUMNS), _centres(ROWS)[::-1])
    pixels = np.stack([x, y, 0 * x], -1)[..., None, :]  # in the plane of the axis
    rays = pixels + np.array([0, 0, SID]) if cone else np.array([0, 0, 1.0])
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    frames = []
    for pose in zip(*np.broadcast_arrays(turns, left, up), strict=True):
        misses = np.linalg.norm(np.cross(in_laboratory(BEADS, *pose) - pixels, rays), axis=-1)
        chords = 2 * np.sqrt((RADIUS**2 - misses**2).clip(0))
        frames.append(WHITE * np.exp(-ATTENUATION * chords.sum(-1)))
    return np.rint(frames).astype(np.uint16)


def truth():
    """The volume [z, y, x] with (x, y, z) = (X, Y, Z), which is right-handed."""
    z, y, x = np.meshgrid(_centres(COLUMNS), _centres(ROWS), _centres(COLUMNS), indexing="ij")
    distances = np.linalg.norm(np.stack([x, y, z], -1)[..., None, :] - BEADS, axis=-1)
    return distances.min(-1) < RADIUS


def likeness(scan):
    """The Dice of the scan's FDK volume with the letter, and with its mirror image in z."""
    ready = prepare(scan, center=None if scan.geometry else (COLUMNS - 1) / 2)
    found = FDK(ready.projections, ready.geometry, GRID).update().array > ATTENUATION / 2
    return [2 * np.sum(found & t) / (found.sum() + t.sum()) for t in (truth(), truth()[::-1])]


def assert_shows_the_letter(scan, mirrored=False):
    wanted, other = likeness(scan)[:: -1 if mirrored else 1]
    assert wanted > 0.9 and other < 0.6, (wanted, other)
