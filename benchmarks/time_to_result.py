"""How soon `tv` reaches the grey error of RTK's ADMM-TV, on 192 × 16 × 192 bone with 40 views.

Both get weights tuned against the truth. For RTK that is alpha, beta and the back projector, at
each of two lengths of run. Its volume has one more layer, as it stops at the outer centres.
"""

import itertools

import numpy as np
from common import bone_case, fastest, header, row, rtk, timed

from fewview.filters import TVADMM, relative_error
from fewview.geometry import Grid

SIGMA = 6.5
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


def by_fewview(goal):
    """The fewest iterations that reach the goal at any mu, and their time with nothing scored."""
    reached = []
    for weight in (1.4, 2, 2.8):
        solver = TVADMM(projections, geometry, truth.grid, weight / SIGMA**2, iterations=30)
        (scored := solver(truth=truth)).update()
        reached += [(r["iteration"], weight) for r in scored.history if r["E"] <= goal]
    if not reached:
        return "never", np.nan
    count, weight = min(reached)
    return count, fastest(lambda: solver(mu=weight / SIGMA**2, iterations=count).update())


if __name__ == "__main__":
    peer = rtk()
    header(
        "RTK's iterations",
        "alpha",
        "beta",
        "Back projector",
        "E",
        "RTK (s)",
        "Our iterations",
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
        count, ours = by_fewview(error)
        row(
            f"{outer} × 3",
            alpha,
            beta,
            back,
            f"{error:.4f}",
            seconds,
            count,
            ours,
            f"{seconds / ours:.0f}",
        )
