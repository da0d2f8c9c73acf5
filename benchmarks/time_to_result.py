"""How soon we reach the grey error of RTK's ADMM-TV, on 192 × 16 × 192 bone with 40 views.

Both get weights tuned against the truth. For RTK that is alpha, beta and the back projector, at
each of two lengths of run. Its volume has one more layer, as it stops at the outer centres.
`tv` has the same prior as RTK; `tvbox` is also given the true box, which RTK cannot take.
"""

import itertools
from functools import partial

import numpy as np
from common import bone_case, fastest, header, row, rtk, timed

from fewview.filters import TVADMM, TVBoxADMM, relative_error
from fewview.geometry import Grid

SIGMA = 6.5
METHODS = {"tv": TVADMM, "tvbox": partial(TVBoxADMM, box=(0, 1))}
truth, projections, geometry = bone_case("roi_1", 40, SIGMA)


def by_rtk(peer, alpha, beta, outer, back_projector):
    itk, grid = peer.itk, Grid(np.add(truth.size, 2))
    images = (
        peer.to_itk(np.zeros(grid.shape), grid),
        peer.to_itk(projections.array, projections.grid),
    )
    feeds = [
        itk.CastImageFilter[peer.IMAGE, peer.IMAGE].New(Input=i, InPlace=False) for i in images
    ]
    admm = peer.RTK.ADMMTotalVariationConeBeamReconstructionFilter[peer.IMAGE].New(
        Alpha=alpha, Beta=beta, AL_iterations=outer, CG_iterations=3, Geometry=peer.to_rtk(geometry)
    )
    admm.SetBackProjectionFilter({"voxel": 0, "Joseph": 1}[back_projector])
    admm.SetDisableDisplacedDetectorFilter(True)
    for number, feed in enumerate(feeds):
        admm.SetInput(number, feed.GetOutput())
    _, seconds = timed(admm.Update)
    return relative_error(itk.array_from_image(admm.GetOutput())[1:-1, 1:-1, 1:-1], truth), seconds


def by_fewview(method, goal):
    """The fewest steps that reach the goal at any mu, and their time from the projections on."""

    def iterates(weight):
        solver = method(projections, geometry, truth.grid, weight / SIGMA**2)
        return (volume for volume, _ in solver.iterate(projections, truth.grid, None))

    def needed(weight):
        errors = (relative_error(f, truth) for f in itertools.islice(iterates(weight), 30))
        return next((number for number, error in enumerate(errors) if error <= goal), np.inf)

    number, weight = min((needed(weight), weight) for weight in (1.4, 2, 2.8))
    if number == np.inf:
        return "never", np.nan
    # The first iterate comes after two steps, and the others after every ten.
    return 10 * number or 2, fastest(lambda: next(itertools.islice(iterates(weight), number, None)))


if __name__ == "__main__":
    peer = rtk()
    header(
        "RTK's iterations",
        "alpha",
        "beta",
        "Back projector",
        "E",
        "RTK (s)",
        "Our method",
        "Steps",
        "fewview (s)",
        "Ratio",
    )
    runs = {
        settings: by_rtk(peer, *settings)
        for settings in itertools.product((20, 42, 85), (25, 100, 400), [5], ["voxel"])
    }
    short = min(runs, key=runs.get)
    longer = [(*short[:2], 20, "voxel"), (*short[:2], 20, "Joseph"), (42, 400, 20, "voxel")]
    runs |= {settings: by_rtk(peer, *settings) for settings in dict.fromkeys(longer)}
    for alpha, beta, outer, back in (short, min(longer, key=runs.get)):
        error, seconds = runs[alpha, beta, outer, back]
        for name, method in METHODS.items():
            steps, ours = by_fewview(method, error)
            theirs = f"{outer} × 3", alpha, beta, back, f"{error:.4f}", seconds
            row(*theirs, name, steps, ours, f"{seconds / ours:.0f}")
