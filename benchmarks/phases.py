"""The phases that the default method finds in measured scans, given only what their files state.

python phases.py [phases]
"""

import sys
import warnings

import h5py
import numpy as np
import tifffile
from common import DATA, header, row

import fewview
from fewview.filters import ImageReader
from fewview.geometry import ConeBeamGeometry, DataWarning
from fewview.pipeline import Image

VIEWS = 60


def quail():
    with h5py.File(DATA / "quail" / "QuailChestPhantomALow_ct_project_2d.mat") as file:
        sinogram = Image(np.float32(file["CtData/sinogram"][()].T[:, None]), 0.2)
    geometry = ConeBeamGeometry.circular(views=720, sid=252, sdd=420)
    return fewview.reconstruct(sinogram, geometry=geometry, views=VIEWS)


def fibres():
    sinogram = tifffile.imread(DATA / "esrf-fibres" / "reference_normalised_projections.tif")
    return fewview.reconstruct(sinogram, angles="0:180", pixel_size=0.0019, views=VIEWS)


def tooth():
    return fewview.reconstruct(DATA / "aps-tooth" / "tooth.h5", views=VIEWS)


def dice_of_quail(result):
    """Its bone has no one level, so the best match among cuts of the full scan counts."""
    full = ImageReader(DATA / "quail" / "fbp-720.mha").update().array
    margin = (result.volume.size[0] - len(full)) // 2
    bone = result.segmentation.array[margin:-margin, :, margin:-margin] > 0
    cuts = (full > cut for cut in np.linspace(0.056, 0.08, 25))
    return max(2 * np.sum(bone & cut) / (bone.sum() + cut.sum()) for cut in cuts)


def phases():
    header(f"{VIEWS} views", "Method", "Phases", "Levels (1/mm)", "Volume (%)", "Dice")
    for scan in (quail, fibres, tooth):
        result = scan()
        table = result.phase_table or {"levels": [], "volume_fractions": []}
        levels = ", ".join(f"{round(level, 4):.3g}" for level in table["levels"])
        fractions = ", ".join(f"{100 * part:.1f}" for part in table["volume_fractions"])
        dice = dice_of_quail(result) if scan is quail else ""
        row(scan.__name__, result.method, len(table["levels"]) or 2, levels, fractions, dice)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    parts = {"phases": phases}
    for part in sys.argv[1:] or parts:
        parts[part]()
