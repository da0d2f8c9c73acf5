"""The geometry of a scan: RTK's nine parameters for each view."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import rtk_objects, rtk_xml
from .errors import InputError
from .grid import Grid
from .rotations import angles_from_rotations, rotations_from_angles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# RTK ends parallel rays at ±sid, so the value that we store for them must clear any volume.
PARALLEL_SID = 10_000.0


class ViewVectors(NamedTuple):
    """The views in the volume's frame. Each field has one (x, y, z) row a view."""

    source: np.ndarray  # for parallel beams, a point upstream of the axis
    detector: np.ndarray  # the point u = v = 0
    u: np.ndarray
    v: np.ndarray
    normal: np.ndarray  # u × v; parallel rays travel against it


@dataclass(frozen=True, init=False, eq=False, repr=False)
class ConeBeamGeometry:
    """Cone, fan or parallel views, as an immutable value in RTK's convention.

    Each parameter is one number or one a view, in millimetres and degrees. The gantry turns about
    y. An `sdd` of 0 means a parallel beam, and a fan beam is a cone beam with one detector row.

    >>> geometry = ConeBeamGeometry.circular(views=8, sid=1000, sdd=1536)
    >>> geometry[::2].angles.tolist()
    [0.0, 90.0, 180.0, 270.0]
    """

    sid: np.ndarray
    sdd: np.ndarray
    angles: np.ndarray
    detector_offset_x: np.ndarray
    detector_offset_y: np.ndarray
    out_of_plane_angle: np.ndarray
    in_plane_angle: np.ndarray
    source_offset_x: np.ndarray
    source_offset_y: np.ndarray

    def __init__(
        self,
        sid: ArrayLike,
        sdd: ArrayLike,
        angles: ArrayLike,
        detector_offset_x: ArrayLike = 0.0,
        detector_offset_y: ArrayLike = 0.0,
        out_of_plane_angle: ArrayLike = 0.0,
        in_plane_angle: ArrayLike = 0.0,
        source_offset_x: ArrayLike = 0.0,
        source_offset_y: ArrayLike = 0.0,
    ) -> None:
        given = locals()
        views = np.size(angles)
        if views == 0:
            raise InputError("A geometry needs at least one view.")
        for field in fields(self):
            object.__setattr__(self, field.name, _per_view(field.name, given[field.name], views))
        if (self.sdd == 0).any() and not self.is_parallel:
            raise InputError("Parallel views (sdd 0) and cone views cannot share one geometry.")

    @classmethod
    def circular(
        cls,
        views: int,
        sid: float,
        sdd: float,
        *,
        arc: float = 360.0,
        first_angle: float = 0.0,
        **offsets_and_tilts: ArrayLike,
    ) -> ConeBeamGeometry:
        """Views evenly spread over `arc` degrees, the end left out."""
        if views < 1 or views != int(views):
            raise InputError(f"views must be a whole number of at least 1, not {views}.")
        return cls(sid, sdd, first_angle + np.arange(views) * arc / views, **offsets_and_tilts)

    @classmethod
    def parallel(
        cls,
        views: int | None = None,
        *,
        angles: ArrayLike | None = None,
        arc: float = 180.0,
        first_angle: float = 0.0,
        **offsets_and_tilts: ArrayLike,
    ) -> ConeBeamGeometry:
        """Parallel views, evenly spread over `arc` degrees or at the given `angles`."""
        if views is not None and angles is None:
            return cls.circular(
                views, PARALLEL_SID, 0.0, arc=arc, first_angle=first_angle, **offsets_and_tilts
            )
        if views is None and angles is not None:
            return cls(PARALLEL_SID, 0.0, angles, **offsets_and_tilts)
        raise InputError("Give either the number of views or their angles.")

    @classmethod
    def from_vectors(
        cls, *, detector: ArrayLike, u: ArrayLike, v: ArrayLike, source: ArrayLike | None = None
    ) -> ConeBeamGeometry:
        """Views from the detector's point (0, 0), the directions of its axes, and the source.

        Each argument is one (x, y, z) or one a view. With no source the beam is parallel, along
        the detector's normal. The pixel size belongs to the detector's grid, not to `u` and `v`.
        """
        given = (detector, u, v, np.zeros(3) if source is None else source)
        try:
            centre, across, up, focus = np.broadcast_arrays(
                *(np.atleast_2d(np.asarray(vector, float)) for vector in given)
            )
            rotations = np.stack([across, up, np.cross(across, up)], axis=1).reshape(-1, 3, 3)
        except ValueError:
            raise InputError("Give each vector as one (x, y, z), or as one a view.") from None
        lengths = np.linalg.norm(rotations, axis=2, keepdims=True)
        refuse_views(~(lengths[:, :2, 0] > 0).all(axis=1), "u and v must not be zero")
        cosines = np.sum(across * up, axis=1) / (lengths[:, 0, 0] * lengths[:, 1, 0])
        refuse_views(abs(cosines) > 1e-4, "u and v must be perpendicular")
        gantry, out_of_plane, in_plane = angles_from_rotations(rotations / lengths)
        rotations = rotations_from_angles(gantry, out_of_plane, in_plane)
        px, py, depth = np.einsum("nij,nj->in", rotations, centre)
        if source is None:
            return cls(PARALLEL_SID, 0.0, gantry, px, py, out_of_plane, in_plane)
        sx, sy, sid = np.einsum("nij,nj->in", rotations, focus)
        refuse_views(np.isclose(sid, depth, rtol=1e-9), "the source lies in the detector's plane")
        return cls(sid, sid - depth, gantry, px, py, out_of_plane, in_plane, sx, sy)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> ConeBeamGeometry:
        """Read RTK's XML."""
        parameters, matrices = rtk_xml.read(path)
        try:
            geometry = cls(**parameters)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        rtk_xml.check_matrices(path, matrices, geometry.matrices)
        return geometry

    @classmethod
    def from_rtk(cls, geometry: Any) -> ConeBeamGeometry:
        """From RTK's ThreeDCircularProjectionGeometry."""
        return cls(*rtk_objects.from_rtk(geometry))

    def to_rtk(self) -> Any:
        return rtk_objects.to_rtk(self._parameters.values())

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write RTK's XML."""
        rtk_xml.write(path, self._parameters, self.matrices)

    def replace(self, **changes: Any) -> ConeBeamGeometry:
        """A copy with some parameters changed."""
        return replace(self, **changes)

    @property
    def is_parallel(self) -> bool:
        return not self.sdd.any()

    @property
    def is_tilted(self) -> bool:
        """Whether the detector's v axis leaves the direction of y in any view."""
        return not np.allclose(self.vectors.v, (0, 1, 0), rtol=0, atol=1e-10)

    @property
    def is_orbit(self) -> bool:
        """Whether the views stand about the y axis: no detector leans from it by over 25°."""
        return bool(abs(self.vectors.v[:, 1]).min() > 0.9)

    @property
    def magnification(self) -> float:
        """The median magnification at the axis."""
        if self.is_parallel or not self.sid.all():
            return 1.0
        return float(np.median(abs(self.sdd / self.sid)))

    @cached_property
    def vectors(self) -> ViewVectors:
        rotations = rotations_from_angles(self.angles, self.out_of_plane_angle, self.in_plane_angle)
        rotations.flags.writeable = False
        depth = np.zeros(len(self)) if self.is_parallel else self.sid - self.sdd
        points = np.einsum(
            "nij,pin->pnj",
            rotations,
            [
                [self.source_offset_x, self.source_offset_y, self.sid],
                [self.detector_offset_x, self.detector_offset_y, depth],
            ],
        )
        points.flags.writeable = False
        return ViewVectors(*points, *rotations.swapaxes(0, 1))

    @property
    def matrices(self) -> np.ndarray:
        """RTK's 3 × 4 matrices, which take (x, y, z, 1) to (u, v, 1) times a weight."""
        source, detector, u, v, normal = self.vectors

        def along(axis: np.ndarray, point: np.ndarray) -> np.ndarray:
            return np.column_stack([axis, -np.sum(axis * point, axis=1)])

        if self.is_parallel:
            weight = np.tile([0.0, 0.0, 0.0, 1.0], (len(self), 1))
            return np.stack([along(u, detector), along(v, detector), weight], axis=1)
        weight = along(normal, source)
        rows = [
            np.sum(axis * (source - detector), axis=1, keepdims=True) * weight
            - self.sdd[:, None] * along(axis, source)
            for axis in (u, v)
        ]
        return np.stack([*rows, weight], axis=1)

    def locate(self, points: ArrayLike) -> np.ndarray:
        """Where (x, y, z) points fall on the detector: an array [view, point, (u, v)].

        A point that is not in front of the source gives NaN.
        """
        points = np.atleast_2d(np.asarray(points, float))
        mapped = np.einsum("nij,pj->npi", self.matrices, np.c_[points, np.ones(len(points))])
        in_front = self.is_parallel | (mapped[..., 2:] * self.sdd[:, None, None] < 0)
        return mapped[..., :2] / np.where(in_front, mapped[..., 2:], np.nan)

    def default_grid(self, detector: Grid, spacing: Any = None) -> Grid:
        """The volume that the detector sees in a turn, about the axis and level with the rows.

        Its voxel is the pixel divided by the magnification, unless `spacing` is given. Views that
        are no orbit get the `common_grid`.
        """
        from .field_of_view import default_grid

        if not self.is_orbit:
            return self.common_grid(detector, spacing)
        return default_grid(self, detector, spacing)

    def common_grid(self, detector: Grid, spacing: Any = None) -> Grid:
        """The box around what every view sees: the default volume for free poses."""
        from .common_volume import common_grid

        return common_grid(self, detector, spacing)

    def draw(self, detector: Grid | None = None, grid: Grid | None = None) -> Figure:
        """A Matplotlib figure of the sources, detectors and volume."""
        from .drawing import draw

        return draw(self, detector, grid)

    def default_detector(self, grid: Grid) -> Grid:
        """A centred detector that sees the whole grid in every view, a pixel to a voxel."""
        from .field_of_view import default_detector

        return default_detector(self, grid)

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, views: Any) -> ConeBeamGeometry:
        """Some of the views, by slice, index, list of indices or mask."""
        index = list(views) if isinstance(views, tuple | range) else views
        return type(self)(**{name: values[index] for name, values in self._parameters.items()})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConeBeamGeometry) and self._bytes == other._bytes

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that copies are read-only too.
        return type(self), tuple(self._parameters.values())

    def _repr_png_(self) -> bytes:
        from .drawing import as_png

        return as_png(self.draw())

    def __repr__(self) -> str:
        beam = "parallel" if self.is_parallel else f"sid {self.sid[0]:g}, sdd {self.sdd[0]:g}"
        arc = f"{self.angles.min():g}° to {self.angles.max():g}°"
        return f"<ConeBeamGeometry: {len(self)} views, {arc}, {beam}>"

    @property
    def _parameters(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _bytes(self) -> bytes:
        return b"".join(values.tobytes() for values in self._parameters.values())


def _per_view(name: str, given: ArrayLike, views: int) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(given, float), (views,)) + 0.0  # -0.0 becomes 0.0
    except (TypeError, ValueError):
        raise InputError(f"{name} must be one number, or one for each of {views} views.") from None
    refuse_views(~np.isfinite(values), f"{name} must be a finite number")
    return np.frombuffer(values.tobytes())


def refuse_views(wrong: np.ndarray, reason: str) -> None:
    if wrong.any():
        raise InputError(f"View {np.argmax(wrong)}: {reason}.")
