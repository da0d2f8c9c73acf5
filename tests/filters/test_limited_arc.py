"""The default method on a measured disc, seen over a quarter turn."""

import numpy as np
from matplotlib.image import imread

from fewview import filters
from fewview.geometry import Grid


def test_the_pilot_fills_the_missing_wedge_before_the_field_starts(data):
    stem = data / "htc2022" / "htc2022_tc_full"
    ready = filters.prepare(filters.open_scan(f"{stem}.mat"), bin=2)
    stack, grid = (
        filters.SelectViews(ready.projections, range(0, 181, 6)),
        Grid((256, 1, 256), 0.29664),
    )
    field = filters.FieldLevelSet(stack, ready.geometry[:181:6], grid, iterations=200)
    truth = np.atleast_3d(imread(f"{stem}_recon_fbp_seg.png"))[..., 0]
    truth = truth.reshape(256, 2, 256, 2).mean(axis=(1, 3))
    wrong = abs((field.update().array[:, 0] > field.threshold) - truth) > 0.5
    assert wrong.mean() < 0.015  # A pilot that stops early leaves 3%.
