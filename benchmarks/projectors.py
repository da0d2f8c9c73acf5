"""The projector pair and FDK, against RTK and ASTRA in the same run.

Both sides start from and end with C-ordered NumPy arrays, so layout conversions count.

python projectors.py [pairs] [fdk] [others]
"""

import sys
from functools import partial

import astra
import numpy as np
from common import fastest, header, row, rtk, timed

from fewview.filters import FDK, BackProjector, ForwardProjector
from fewview.filters.projection.joseph import Joseph
from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Image
from fewview.pipeline.runtime import simd
from fewview.pipeline.runtime.permutes import PERMUTE_LANES
from fewview.pipeline.runtime.threads import in_threads, kernel, thread_count

circular, parallel = ConeBeamGeometry.circular, ConeBeamGeometry.parallel
SLAB, STRIP = Grid((627, 32, 627), 0.015), Grid((627, 32), 0.015)
CUBE, PANEL = Grid(256, 2.0), Grid((256, 256), 2.0)
TILT = {"out_of_plane_angle": 2, "in_plane_angle": 2}
FREE = {"out_of_plane_angle": np.resize([25, -25], 20), "in_plane_angle": np.linspace(-60, 60, 20)}
PAIRS = {
    "627 × 32 × 627, 200 parallel views": (SLAB, parallel(200), STRIP),
    "the same, source at 100 m": (SLAB, circular(200, 1e5, 100_010, arc=180), STRIP),
    "256³, 20 cone views": (CUBE, circular(20, 1000, 1536), PANEL),
    "the same, tilted by 2°": (CUBE, circular(20, 1000, 1536, **TILT), PANEL),
    "the same, free poses": (CUBE, circular(20, 1000, 1536, **FREE), PANEL),
}
FDKS = {
    "627 × 32 × 627, 600 parallel views": (SLAB, parallel(600), STRIP),
    "the same, source at 100 m": (SLAB, circular(600, 1e5, 100_010, arc=180), STRIP),
    "256³, 60 cone views": (CUBE, circular(60, 1000, 1536), PANEL),
    "the same, tilted by 2°": (CUBE, circular(60, 1000, 1536, **TILT), PANEL),
}
random = np.random.default_rng(0)


def our_pair(volume, grid, geometry, detector):
    stack = ForwardProjector(Image(volume, grid=grid), geometry, detector).update().to_numpy()
    projections = Image(stack, grid=detector.stack(len(geometry)))
    return stack, BackProjector(projections, geometry, grid).update().to_numpy()


def pair_against_rtk(peer, name, grid, geometry, detector):
    volume = np.pad(random.random(np.subtract(grid.shape, 2), np.float32), 1)
    peer.back(peer.forward(volume, grid, geometry[:1], detector), detector, geometry[:1], grid)
    stack, forward = timed(lambda: peer.forward(volume, grid, geometry, detector))
    _, back = timed(lambda: peer.back(stack, detector, geometry, grid))
    ours = fastest(lambda: our_pair(volume, grid, geometry, detector))
    difference = np.linalg.norm(our_pair(volume, grid, geometry, detector)[0] - stack)
    row(
        name,
        f"{forward:.1f} + {back:.1f}",
        ours,
        (forward + back) / ours,
        f"{difference / np.linalg.norm(stack):.0e}",
    )


def pairs_against_astra():
    image, angles = random.random((512, 512), np.float32), np.arange(50) * np.pi / 50
    for name, kind, beam, geometry, pixel in (
        ("parallel", "linear", ("parallel", 1, 725, angles), parallel(50), 1),
        (
            "fan",
            "line_fanflat",
            ("fanflat", 1.5, 725, angles, 1000, 500),
            circular(50, 1000, 1500, arc=180),
            1.5,
        ),
    ):
        grids = astra.create_proj_geom(*beam), astra.create_vol_geom(512, 512)
        peer = astra.OpTomo(astra.create_projector(kind, *grids))
        theirs = fastest(lambda peer=peer: peer.BP(peer.FP(image)))
        ours = fastest(
            partial(our_pair, image, Grid((512, 1, 512)), geometry, Grid((725, 1), pixel))
        )
        row(f"512², 50 {name} views (ASTRA)", theirs, ours, theirs / ours, "")


def fdk_against_rtk(peer, name, grid, geometry, detector):
    layout = detector.stack(len(geometry))
    stack = random.random(layout.shape, np.float32)
    peer.fdk(stack[:1], detector, geometry[:1], grid)
    _, theirs = timed(lambda: peer.fdk(stack, detector, geometry, grid))
    ours = fastest(lambda: FDK(Image(stack, grid=layout), geometry, grid).update().to_numpy(), 3)
    row(name, theirs, ours, theirs / ours)


def pair_against_others(peer, name, grid, geometry, detector):
    """RTK's default pair, whose back projector has threads, and two libraries for MBIR."""
    import mbirjax

    volume, angles = random.random(grid.shape, np.float32), np.radians(geometry.angles)
    stack = our_pair(volume, grid, geometry, detector)[0]
    ours = fastest(lambda: our_pair(volume, grid, geometry, detector))
    voxel_based = peer.RTK.BackProjectionImageFilter[peer.IMAGE, peer.IMAGE]
    _, forward = timed(lambda: peer.forward(volume, grid, geometry, detector))
    _, back = timed(
        lambda: peer.run(voxel_based, stack, detector.stack(len(angles)), geometry, grid)
    )
    times = {"RTK's default pair": forward + back}

    if geometry.is_parallel:
        import svmbir

        model, slices = mbirjax.ParallelBeamModel(stack.shape, angles), volume.swapaxes(0, 1).copy()
        quiet = {"verbose": 0, "num_threads": thread_count()}
        times["svmbir"] = fastest(
            lambda: svmbir.backproject(
                svmbir.project(slices, angles, stack.shape[2], **quiet), angles, **quiet
            ),
            1,
        )
    else:
        model = mbirjax.ConeBeamModel(stack.shape, angles, geometry.sdd[0] / 2, geometry.sid[0] / 2)
    model.set_params(recon_shape=(columns := volume.transpose(0, 2, 1).copy()).shape, verbose=0)
    times["mbirjax"] = fastest(
        lambda: np.asarray(model.back_project(model.forward_project(columns))), 1
    )
    for other, seconds in times.items():
        row(name, other, seconds, ours, seconds / ours)


def share_of_peak():
    """Joseph's own arithmetic, against multiply-adds on registers in as many threads."""
    steps, threads = 50_000_000, thread_count()
    seconds = fastest(lambda: in_threads(lambda *_: multiply_adds(steps, np.float32(0.5)), threads))
    peak = 2 * len(WIDE) * steps * threads / seconds
    header(f"Kernels, against {peak / 1e9:.0f} GFLOP/s", "GFLOP/s", "Share")
    for name, (grid, geometry, detector) in PAIRS.items():
        pair, volume = Joseph(geometry, grid, detector), Image(np.ones(grid.shape)).array
        # A step of a ray has 2 or 4 weights, and over all angles is 1.122 voxels long.
        samples = pair.forward(volume).sum(dtype=float) / grid.spacing[0] / 1.122
        seconds = fastest(lambda pair=pair, volume=volume: pair.back(pair.forward(volume)))
        flops = 2 * 2 * (2 if geometry.is_parallel else 4) * samples / seconds
        row(name, flops / 1e9, f"{flops / peak:.0%}")


# Eight registers: enough to hide the latency, and too few to spill.
WIDE = simd.lanes(8 * (PERMUTE_LANES or 4))


@kernel
def multiply_adds(steps, factor):
    values = simd.ramp(WIDE)
    for _ in range(steps):
        values = values * factor + factor
    return simd.total(values)


if __name__ == "__main__":
    peer, parts = rtk(), sys.argv[1:] or ("pairs", "fdk", "others")
    if "pairs" in parts:
        header("Forward and back", "Peer (s)", "fewview (s)", "Ratio", "Difference")
        for name, case in PAIRS.items():
            pair_against_rtk(peer, name, *case)
        pairs_against_astra()
        share_of_peak()
    if "fdk" in parts:
        header("FDK", "RTK (s)", "fewview (s)", "Ratio")
        for name, case in FDKS.items():
            fdk_against_rtk(peer, name, *case)
    if "others" in parts:
        header("Forward and back", "Peer", "Peer (s)", "fewview (s)", "Ratio")
        for name in list(PAIRS)[:3:2]:
            pair_against_others(peer, name, *PAIRS[name])
