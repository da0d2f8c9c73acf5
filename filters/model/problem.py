"""The least-squares problem that every iterative method fits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from fewview.geometry import ConeBeamGeometry, Grid, InputError
from fewview.pipeline import Diagonal, Image, Operator
from fewview.pipeline.runtime.pixelwise import squared

from ..analysis.finite import check_finite
from ..projection.joseph import joseph
from ..projection.projectors import ForwardProjector
from ..simulation.constant import Constant

Pixels = Image | np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """Find a volume f whose projections Rf fit the measured p, with a weight w for each ray.

    The cost is Σ w (Rf - p)² / 2, which is |Af - b|² / 2 with A = √w R and b = √w p. Solvers work
    with A and b, and so honour the weights with no code of their own. Volumes are images or arrays
    [z, y, x], and values on the rays are arrays [view, v, u].

    Parameters
    ----------
    projections : Image
        The line integrals p.
    geometry : ConeBeamGeometry
        The views.
    grid : Grid
        The voxels of f, in mm.
    projector : callable, optional
        R: a class or an unconnected linear filter that is called like `ForwardProjector`.
    weights : Image, optional
        w, of the size of `projections`, in proportion to the inverse of each ray's variance. A ray
        of weight 0 is left out. By default all are 1.

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.filters import Problem
    >>> from fewview.geometry import ConeBeamGeometry, Grid
    >>> from fewview.pipeline import Image
    >>> one_view, grid = ConeBeamGeometry.parallel(1), Grid((2, 1, 3))
    >>> problem = Problem(Image([[1.0, 9.0]]), one_view, grid, weights=Image([[4.0, 0.0]]))
    >>> problem.residual(np.ones(grid.shape)).tolist(), problem.cost(np.ones(grid.shape))
    ([[[4.0, 0.0]]], 8.0)
    """

    projections: Image
    geometry: ConeBeamGeometry
    grid: Grid
    projector: Callable[..., Any] = ForwardProjector
    weights: Image | None = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            check_weights_size(self.weights.grid, self.projections.grid)
            if not 0 <= self.weights.array.min() <= self.weights.array.max() < np.inf:
                raise InputError("The rays' weights must be finite, and 0 or more.")

    def forward(self, volume: Pixels) -> np.ndarray:
        """Af: the weighted projections of a volume.

        Parameters
        ----------
        volume : Image or ndarray
            f, in attenuation per mm.
        """
        return self._weighted(self._pair[0](np.asarray(volume)))

    def back(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `forward`.

        Parameters
        ----------
        values : ndarray
            One for each ray.
        """
        return self._pair[1](self._weighted(values))

    def compare(self, predicted: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The residual of a prediction that is already made.

        Parameters
        ----------
        predicted : ndarray
            Weighted line integrals, as `forward` gives them.
        out : ndarray, optional
            An array to write the residual in.
        """
        return np.subtract(predicted, self.measured, out=out)

    def residual(self, volume: Pixels) -> np.ndarray:
        """Af - b, which is √w (Rf - p).

        Parameters
        ----------
        volume : Image or ndarray
            f, in attenuation per mm.
        """
        return self.compare(self.forward(volume))

    def cost(self, volume: Pixels) -> float:
        """Half the sum of the squared residuals.

        Parameters
        ----------
        volume : Image or ndarray
            f, in attenuation per mm.
        """
        return squared(self.residual(volume)) / 2

    def gradient(self, volume: Pixels) -> np.ndarray:
        """The gradient of `cost`, Rᵀ w (Rf - p).

        Parameters
        ----------
        volume : Image or ndarray
            f, in attenuation per mm.
        """
        return self.back(self.residual(volume))

    def views(self, views: Sequence[int] | np.ndarray) -> Problem:
        """The problem of some of the views.

        Parameters
        ----------
        views : sequence of int
            Their numbers, from 0.
        """
        grid = self.projections.grid.stack(len(views))
        some = self._changed(lambda stack: Image(stack.array[list(views)], grid=grid))
        return replace(some, geometry=self.geometry[views])

    @cached_property
    def operator(self) -> Operator:
        """A, for lazy pipelines and `ConjugateGradient`."""
        R = Operator.of(self._projector)
        return R if self.weights is None else Diagonal(weights=self._stack(self.root_weights)) @ R

    @cached_property
    def measured(self) -> np.ndarray:
        """b: the weighted line integrals."""
        p = self.projections.array.astype(np.float32, copy=False)
        return p if self.weights is None else np.where(self.weights.array, self._weighted(p), 0)

    @cached_property
    def root_weights(self) -> np.ndarray:
        """√w for each ray."""
        if self.weights is None:
            return np.broadcast_to(np.float32(1), self.projections.shape)
        return np.sqrt(self.weights.array, dtype=np.float32)

    @cached_property
    def rays(self) -> int:
        """How many rays are not left out."""
        if self.weights is None:
            return self.projections.grid.count
        return int(np.count_nonzero(self.weights.array))

    @cached_property
    def lengths(self) -> np.ndarray:
        """How far each ray runs through the grid, in mm."""
        return self._pair[0](uniform(self.grid, 1))

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.root_weights

    def _stack(self, values: np.ndarray) -> Image:
        return Image(values, grid=self.projections.grid)

    def _changed(self, change: Callable[[Image], Image]) -> Problem:
        weights = self.weights and change(self.weights)
        return replace(self, projections=change(self.projections), weights=weights)

    @cached_property
    def _projector(self) -> Any:
        stack = self.projections.grid
        return self.projector(Constant(self.grid), geometry=self.geometry, detector=stack)

    @cached_property
    def _pair(self) -> tuple[Callable[[np.ndarray], np.ndarray], ...]:
        """R and Rᵀ on arrays."""
        if self.projector is ForwardProjector:  # The same, without a pipeline's copies.
            ours = joseph(self.geometry, self.grid, self.projections.grid.detector)
            return ours.forward, ours.back
        R = self._projector
        return (
            lambda volume: R(Image(volume, grid=self.grid)).update().array.copy("K"),
            lambda values: R.T(self._stack(values)).update().array.copy("K"),
        )


def check_weights_size(weights: Grid, stack: Grid) -> None:
    if weights.size != stack.size:
        raise InputError(
            f"The rays' weights have shape {weights.shape}, and the projections {stack.shape}. "
            "Give one weight for each pixel of each view."
        )


def uniform(grid: Grid, value: float) -> np.ndarray:
    """An array of one value, laid out in memory like an image."""
    return Constant(grid, value).update().array


def with_data(problem: Problem, line_integrals: np.ndarray) -> Problem:
    return replace(problem, projections=problem._stack(line_integrals))


def above(problem: Problem, level: float) -> Problem:
    """The problem for f - level."""
    if not level:
        return problem
    return with_data(problem, problem.projections.array - np.float32(level) * problem.lengths)


def on_rows(problem: Problem, rows: slice, grid: Grid) -> Problem:
    return replace(problem._changed(lambda stack: stack.update(np.s_[:, rows])), grid=grid)


def cleaned(problem: Problem) -> Problem:
    """The same problem, checked, with each ray that is left out set to its nearest kept one.

    Starts and first guesses look at the projections themselves, and must not see such rays.
    """
    if problem.weights and 0 < problem.rays < problem.projections.grid.count:
        nearest = ndimage.distance_transform_edt(
            problem.weights.array == 0, return_distances=False, return_indices=True
        )
        problem = with_data(problem, problem.projections.array[*nearest])
    elif not problem.rays:
        problem = with_data(problem, problem.measured)
    check_finite(problem.projections, "The projections")
    return problem


def mean_square(problem: Problem, residual: np.ndarray) -> float:
    """Over the rays that are not left out."""
    return float(np.sum(np.square(residual, dtype=float))) / problem.rays


def mean_weight(problem: Problem) -> float:
    """Likewise."""
    return float(problem.weights.array.sum(dtype=float)) / problem.rays if problem.weights else 1.0
