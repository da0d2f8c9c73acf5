"""Geometries for the projector's tests, and its plain NumPy twin."""

import numpy as np
from scipy import ndimage

from fewview.geometry import ConeBeamGeometry, Grid

circular, parallel = ConeBeamGeometry.circular, ConeBeamGeometry.parallel


def random_geometry(seed, views=6, cone=True, tilt=12.0, jitter=1.0):
    random = np.random.default_rng(seed)

    def around(middle, spread):
        return (
            middle
            + random.uniform(-spread, spread)
            + jitter * random.uniform(-spread, spread, views)
        )

    return ConeBeamGeometry(
        around(200, 20),
        around(320, 20) if cone else 0,
        random.uniform(0, 360) + np.arange(views) * 360 / views,
        *(around(0, 3) for _ in range(2)),
        *(around(0, tilt / 2) for _ in range(2)),
        *(around(0, 3) for _ in range(2)),
    )


BOX = Grid((21, 19, 18), (1.0, 1.2, 0.9), (-9, -12, -8))
# Each: the kernel path it must take, then geometry, grid and detector.
SCENES = {
    "one slice": ("slice", parallel(8), Grid((23, 1, 20)), Grid((35, 1))),
    "one wide slice": ("slice", parallel(7, arc=360), Grid((150, 1, 61)), Grid((70, 1), 1.3)),
    "one slice, coarse pixels": ("level", parallel(7), Grid((40, 1, 61)), Grid((90, 1), 2.6)),
    "one slice, fine pixels": ("level", parallel(8), Grid((23, 1, 20)), Grid((55, 1), 0.6)),
    "two slices": ("slice", parallel(5), Grid((20, 2, 20)), Grid((41, 3))),
    "fan": ("level", circular(7, 40, 70), Grid((23, 1, 20)), Grid((60, 1), 1.1)),
    "three slices": ("level", parallel(5, arc=360), Grid((20, 3, 20)), Grid((31, 3))),
    "a full vector": ("level", parallel(5), Grid((40, 16, 37)), Grid((45, 16))),
    "wide vectors": ("level", parallel(4), Grid((9, 70, 11)), Grid((17, 70))),
    "uneven voxels": (
        "level",
        parallel(19, arc=360, detector_offset_x=2.3),
        Grid((37, 5, 21), (0.9, 1, 0.8), (-20, -2, -3)),
        Grid((26, 5)),
    ),
    "rows between slices": ("level", parallel(5, detector_offset_y=0.3), BOX, Grid((40, 37), 0.7)),
    "cone": ("cone", random_geometry(1, tilt=0), BOX, Grid((40, 35), 1.5)),
    "cone, fine rows": (
        "cone",
        circular(4, 100, 150),
        Grid((9, 40, 9)),
        Grid((16, 130), (1.5, 0.55)),
    ),
    "cone, finest rows": ("cone", circular(4, 100, 150), BOX, Grid((30, 150), (1.5, 0.25))),
    "cone, four taps": ("cone", circular(4, 100, 150), Grid((9, 40, 9)), Grid((16, 70), 0.9)),
    "cone, coarse rows": (
        "cone",
        circular(4, 400, 500),
        Grid((9, 70, 9)),
        Grid((12, 24), (1, 3.7)),
    ),
    "cone, coarsest rows": (
        "cone",
        circular(4, 400, 500),
        Grid((9, 130, 9)),
        Grid((12, 20), (1, 8)),
    ),
    "mirrored cone": ("cone", circular(5, -100, -150), BOX, Grid((40, 35), 1.5)),
    "distant source": (
        "cone",
        circular(5, 1e5, 100_010),
        Grid((30, 20, 30), 0.015),
        Grid((41, 20), 0.015),
    ),
    "near source": ("cone", circular(5, 19, 38), Grid((14, 20, 14)), Grid((40, 36), 1.2)),
    "tall detector": ("cone", circular(9, 200, 300), Grid((20, 37, 20)), Grid((30, 150), 1.47)),
    "tilted cone": ("free", random_geometry(2), BOX, Grid((40, 35), 1.5)),
    "tilted parallel": ("free", random_geometry(3, cone=False), BOX, Grid((33, 30))),
    "from above": (
        "free",
        circular(4, 90, 140, out_of_plane_angle=70),
        Grid((12, 40, 9)),
        Grid((20, 30), 1.5),
    ),
    "on its side": ("free", circular(5, 90, 140, in_plane_angle=88), BOX, Grid((37, 41), 1.4)),
    "on a corner": (
        "free",
        circular(4, 40, 60, first_angle=43, out_of_plane_angle=36, in_plane_angle=20),
        BOX,
        Grid((30, 45), 1.5),
    ),
    "tilted fan": ("free", circular(7, 40, 70, in_plane_angle=3), BOX, Grid((60, 1), 1.1)),
    "tilted, far away": (
        "free",
        circular(5, 1e5, 100_010, in_plane_angle=2, out_of_plane_angle=1),
        Grid((30, 20, 30), 0.015),
        Grid((41, 300), 0.015),
    ),
    "steep cone": ("free", circular(3, 14, 20), Grid((9, 40, 9)), Grid((20, 50), 1.5)),
    "source inside": ("free", circular(3, 5.3, 30), BOX, Grid((30, 30), 2.0)),
}


def joseph_twin(volume, geometry, grid, detector):
    """Sample each ray where it crosses the planes of its main axis; zero outside the grid."""
    u, v = np.meshgrid(detector.coordinates(0), detector.coordinates(1))
    result = np.zeros((len(geometry), u.size))
    for view, (source, centre, across, up, normal) in enumerate(
        zip(*geometry.vectors, strict=True)
    ):
        pixels = centre + u.reshape(-1, 1) * across + v.reshape(-1, 1) * up
        starts = pixels + 1e3 * normal if geometry.is_parallel else np.tile(source, (u.size, 1))
        points, directions = (starts - grid.origin) / grid.spacing, (pixels - starts) / grid.spacing
        for axis in range(3):
            rays = abs(directions).argmax(axis=1) == axis
            along = (np.arange(grid.size[axis]) - points[rays, axis, None]) / directions[
                rays, axis, None
            ]
            samples = points[rays, None] + along[..., None] * directions[rays, None]
            values = ndimage.map_coordinates(
                volume.astype(float), samples.T[::-1], order=1, mode="grid-constant"
            ).T
            step = np.linalg.norm((pixels - starts)[rays], axis=1) / abs(directions[rays, axis])
            result[view, rays] = (values * (along > 0)).sum(axis=1) * step
    return result.reshape(len(geometry), *u.shape)


def relative_difference(found, expected):
    return np.linalg.norm(np.subtract(found, expected, dtype=float)) / np.linalg.norm(expected)


def adjoint_error(linear, seed=0):
    """|<Ax, y> - <x, Aᵀy>| / (|Ax| |y|), for a connected linear filter and zero-mean noise."""
    from fewview.pipeline import Image

    random = np.random.default_rng(seed)
    source = next(iter(linear.inputs.values())).update()
    x = Image(random.standard_normal(source.shape), grid=source.grid)
    Ax = linear(x).update()
    y = Image(random.standard_normal(Ax.shape), grid=Ax.grid)
    x_, Ax_, y_, Aty = (i.array.astype(float) for i in (x, Ax, y, linear.T(y).update()))
    return abs(np.vdot(Ax_, y_) - np.vdot(x_, Aty)) / (np.linalg.norm(Ax_) * np.linalg.norm(y_))
