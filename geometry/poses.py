"""Radiographs taken from anywhere: their poses as vectors, and as CSV, JSON or ASTRA's rows."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .cone_beam import ConeBeamGeometry
from .errors import InputError
from .grid import Grid
from .pose_files import is_pose_file, read_columns
from .text import parse_number
from .views import refuse_views

# Poses that were measured and rounded are this far from square, as a cosine.
_SLACK = 2e-3


@dataclass(frozen=True)
class Poses:
    """A geometry, and how images lie on its detectors. Rows run along v as they are stored.

    Parameters
    ----------
    geometry : ConeBeamGeometry
        The views.
    pixel_size : (float, float), optional
        The pixel's width and height, in mm.
    size : (int, int), optional
        The number of columns and of rows.
    from_corner : bool
        Whether the detector's point (0, 0) is the image's first corner, and not its middle.

    Examples
    --------
    >>> from fewview.geometry import Poses
    >>> poses = Poses.of(center=(0, 0, -50), normal=(0, 0, 1), down=(0, -1, 0), source=(0, 0, 200))
    >>> poses.geometry.magnification
    1.25
    """

    geometry: ConeBeamGeometry
    pixel_size: tuple[float, float] | None = None
    size: tuple[int, int] | None = None
    from_corner: bool = False

    @classmethod
    def of(
        cls,
        *,
        normal: ArrayLike,
        down: ArrayLike,
        corner: ArrayLike | None = None,
        center: ArrayLike | None = None,
        source: ArrayLike | None = None,
        pixel_size: float | tuple[float, float] | None = None,
        size: tuple[int, int] | None = None,
    ) -> Poses:
        """Make poses from vectors, each one (x, y, z) or one for each view.

        Parameters
        ----------
        normal : array_like
            The detector's normal, towards the source.
        down : array_like
            The direction from the top row to the bottom one. Columns count along down × normal.
        corner, center : array_like, optional
            The place of the image's upper left corner, or else of its middle, in mm.
        source : array_like, optional
            The place of the source, in mm. Without it the rays are parallel to the normal.
        pixel_size : float or (float, float), optional
            The pixel's width and height, in mm.
        size : (int, int), optional
            The number of columns and of rows.

        Returns
        -------
        Poses
            One for each view.

        References
        ----------
        Moreno, Bloch, Dutreuil and Deval, section 4.1.
        """
        if (corner is None) == (center is None):
            raise InputError("Give each pose either a corner or a center.")
        point = _vectors("corner", corner) if center is None else _vectors("center", center)
        across, v = _square("normal", _vectors("normal", normal), "down", _vectors("down", down))
        u = np.cross(v, across)
        steps = None if pixel_size is None else Grid((1, 1), pixel_size).spacing
        size = size and Grid(size).size  # type: ignore[assignment]
        from_corner = center is None
        if from_corner and steps and size:
            from_corner = False
            point = point + (size[0] * steps[0] * u + size[1] * steps[1] * v) / 2
        geometry = ConeBeamGeometry.from_vectors(detector=point, u=u, v=v, source=source)
        return cls(geometry, steps, size, from_corner)  # type: ignore[arg-type]

    @classmethod
    def from_astra(cls, projections: Mapping[str, Any]) -> Poses:
        """Make poses from ASTRA's vectors. Its x, y and z stay as they are.

        Parameters
        ----------
        projections : mapping
            A projection geometry of the type "cone_vec" or "parallel3d_vec", in mm.

        Returns
        -------
        Poses
            With the pixel size, and the size if it is stated.
        """
        kind = projections.get("type")
        vectors = np.atleast_2d(np.array(projections.get("Vectors", []), object))
        if kind not in ("cone_vec", "parallel3d_vec") or vectors.shape[1:] != (12,):
            raise InputError(
                "Give a cone_vec or parallel3d_vec geometry with 12 numbers a view; "
                "astra.geom_2vec makes one."
            )
        wordy = [any(parse_number(str(value)) is None for value in view) for view in vectors]
        refuse_views(np.array(wordy), "Vectors must be finite numbers")
        first, centre, u, v = (_vectors("Vectors", part) for part in np.hsplit(vectors, 4))
        steps = np.linalg.norm([u, v], axis=2).T
        u, v = _square("u", u, "v", v)
        refuse_views(abs(steps / steps[0] - 1).max(axis=1) > _SLACK, "its pixel is not view 0's")
        if kind == "parallel3d_vec":
            _square("the ray", first, "u", u)
            _square("the ray", first, "v", v)
        source = first if kind == "cone_vec" else None
        geometry = ConeBeamGeometry.from_vectors(detector=centre, u=u, v=v, source=source)
        counts = [projections.get(f"Detector{name}Count") for name in ("Col", "Row")]
        size = Grid(counts).size if all(counts) else None  # type: ignore[arg-type]
        return cls(geometry, tuple(np.median(steps, axis=0).tolist()), size)  # type: ignore[arg-type]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Poses:
        """Read poses from a file.

        Parameters
        ----------
        path : str or path
            CSV or JSON whose names are the arguments of `of`, or ASTRA's; or RTK's XML.

        Returns
        -------
        Poses
            One for each view of the file.
        """
        if not is_pose_file(path):
            return cls(ConeBeamGeometry.read(path))
        given = read_columns(path)
        try:
            return cls.from_astra(given) if "Vectors" in given else cls.of(**given)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def detector(self, size: Any = None, pixel_size: Any = None) -> Grid:
        """Make the grid of the images. The arguments supply what the poses do not say.

        Parameters
        ----------
        size : (int, int), optional
            The number of columns and of rows.
        pixel_size : float or (float, float), optional
            The pixel's width and height, in mm.

        Returns
        -------
        Grid
            The (u, v) grid.
        """
        if size is not None and self.size and tuple(size) != self.size:
            raise InputError(
                f"The images have {size[0]} × {size[1]} pixels, but the poses are for "
                f"{self.size[0]} × {self.size[1]}."
            )
        size, steps = self.size or size, self.pixel_size or pixel_size
        if size is None or steps is None:
            raise InputError(
                "The poses lack the images' size or their pixel. Add columns, rows and pixel_size."
            )
        centred = Grid(size, steps)
        return Grid(size, steps, np.divide(centred.spacing, 2)) if self.from_corner else centred


def about_the_middle(poses: Poses, size: Any, pixel_size: Any) -> ConeBeamGeometry:
    """The geometry for images whose middle is the detector's point (0, 0), as RTK's XML has it."""
    geometry = poses.geometry
    if not poses.from_corner:
        return geometry
    lacking = [] if poses.size or size else [("both columns and rows", "`detector`")]
    lacking += [] if poses.pixel_size or pixel_size else [("pixel_size", "`pixel_size`")]
    if lacking:
        names, arguments = (" and ".join(words) for words in zip(*lacking, strict=True))
        raise InputError(
            "The poses give each image's corner, and RTK's XML needs its middle. "
            f"Add {names} to the poses, or give {arguments}."
        )
    panel = poses.detector(size, pixel_size)
    across, down = np.multiply(panel.size, panel.spacing) / 2
    return geometry.replace(
        detector_offset_x=geometry.detector_offset_x + across,
        detector_offset_y=geometry.detector_offset_y + down,
    )


def _vectors(name: str, given: Any) -> np.ndarray:
    try:
        vectors = np.atleast_2d(np.asarray(given, float))
    except (TypeError, ValueError):
        vectors = np.empty(0)
    if vectors.shape[1:] != (3,):
        raise InputError(f"{name} must be one (x, y, z), or one for each view.")
    refuse_views(~np.isfinite(vectors).all(axis=1), f"{name} must be finite")
    return vectors


def _square(name: str, first: np.ndarray, other: str, second: np.ndarray) -> list[np.ndarray]:
    """Both as unit vectors, the second turned to be exactly perpendicular."""
    units = []
    for label, vectors in ((name, first), (other, second)):
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        refuse_views(lengths[:, 0] == 0, f"{label} is zero, so it has no direction")
        units.append(vectors / lengths)
    if len({len(unit) for unit in units} - {1}) > 1:
        raise InputError(f"There must be as many of {name} as of {other}.")
    cosines = np.sum(units[0] * units[1], axis=1, keepdims=True)
    if (skewed := abs(cosines[:, 0]) > _SLACK).any():
        angle = np.degrees(np.arccos(cosines[skewed.argmax(), 0].clip(-1, 1)))
        refuse_views(skewed, f"{name} and {other} must be perpendicular, not at {angle:.1f}°")
    return [units[0], (units[1] - cosines * units[0]) / np.sqrt(1 - cosines**2)]
