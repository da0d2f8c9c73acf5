"""RTK's ThreeDCircularProjectionGeometry, whose parameters are in the order of ours."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .errors import InputError, extra


def to_rtk(parameters: Iterable[np.ndarray]) -> Any:
    geometry = extra("itk", "rtk").RTK.ThreeDCircularProjectionGeometry.New()
    for view in np.transpose(list(parameters)).tolist():
        geometry.AddProjection(*view)
    return geometry


def from_rtk(geometry: Any) -> list[np.ndarray]:
    if geometry.GetRadiusCylindricalDetector():
        raise InputError("The geometry has a cylindrical detector. Resample it to a flat one.")
    names = (
        "SourceToIsocenterDistances",
        "SourceToDetectorDistances",
        "GantryAngles",
        "ProjectionOffsetsX",
        "ProjectionOffsetsY",
        "OutOfPlaneAngles",
        "InPlaneAngles",
        "SourceOffsetsX",
        "SourceOffsetsY",
    )
    values = {name: np.array(getattr(geometry, f"Get{name}")()) for name in names}
    return [np.degrees(v) if name.endswith("Angles") else v for name, v in values.items()]
