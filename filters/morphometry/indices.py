"""The standard indices of trabecular bone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fewview.pipeline import Estimator, Image, Input

from .anisotropy import anisotropy, fabric
from .connectivity import connectivity
from .phases import Phases, check_mask
from .surface import surface_area
from .thickness import distance_map, mean_thickness, mid_axis_spacing


@dataclass(frozen=True)
class BoneIndices:
    """In powers of mm, and None where undefined. `dimensions` is 2 for one slice.

    One slice gives the 2D counterparts: the share of area, perimeter over area, discs for balls,
    and an ellipse for the ellipsoid. It has no `conn_d`.
    """

    bv_tv: float | None
    bs_bv: float | None
    tb_th: float | None
    tb_sp: float | None
    tb_n: float | None
    conn_d: float | None
    da: float | None
    tv: float
    bv: float
    bs: float
    dimensions: int

    def table(self) -> dict[str, float | None]:
        """The values under their usual names, with units."""
        return {
            "BV/TV": self.bv_tv,
            "BS/BV (1/mm)": self.bs_bv,
            "Tb.Th (mm)": self.tb_th,
            "Tb.Sp (mm)": self.tb_sp,
            "Tb.N (1/mm)": self.tb_n,
            "Conn.D (1/mm³)": self.conn_d,
            "DA": self.da,
            "TV (mm³)": self.tv,
            "BV (mm³)": self.bv,
            "BS (mm²)": self.bs,
        }


class Morphometry(Estimator[BoneIndices]):
    """The indices of Bouxsein et al. (2010) for the voxels above label 0, within the mask.

    The faces of the volume and the border of the mask are cuts through the bone, not its surface.

    >>> plates = Image([[[0, 0, 1, 1, 1, 0, 0, 0] * 4] * 8] * 8, spacing=0.5)
    >>> found = Morphometry(plates).update()
    >>> found.bv_tv, found.tb_th, found.tb_sp, found.tb_n
    (0.375, 1.5, 2.5, 0.25)
    """

    segmentation: Input = Input()
    mask: Input = Input(optional=True)

    def validate(self) -> None:
        check_mask(self.segmentation, self.mask)

    def compute(self, segmentation: Image, mask: Image | None) -> BoneIndices:
        phases = Phases.of(segmentation, mask)
        voxel = phases.spacing.prod()
        tv, bv = (float(np.count_nonzero(part) * voxel) for part in (phases.inside, phases.bone))
        bs = surface_area(phases)
        depth = distance_map(phases.bone, phases)
        period = mid_axis_spacing(depth, phases)
        dimensions = len(phases.axes) if tv else sum(n > 1 for n in segmentation.size)
        return BoneIndices(
            bv_tv=bv / tv if tv else None,
            bs_bv=bs / bv if bv else None,
            tb_th=mean_thickness(depth, phases),
            tb_sp=mean_thickness(distance_map(phases.marrow, phases), phases),
            tb_n=1 / period if period else None,
            conn_d=connectivity(phases) / tv if tv and dimensions == 3 else None,
            da=anisotropy(fabric(phases)),
            tv=tv,
            bv=bv,
            bs=bs,
            dimensions=dimensions,
        )
