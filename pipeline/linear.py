"""Linear filters, and the algebra that combines them into operators."""

from __future__ import annotations

import functools
import numbers
import operator
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fewview.geometry import Grid, InputError

from .filter import Filter
from .image import Image
from .node import Node
from .parameter import Input
from .process import Process

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class LinearFilter(Filter):
    """A filter that is linear in its first input, and knows its adjoint.

    `.T` and `@` make operators of linear filters, whether or not they are connected.
    """

    @abstractmethod
    def adjoint(self) -> LinearFilter | Operator:
        """The transpose, with no input connected."""

    def gram(self) -> LinearFilter | None:
        """Override to give a faster form of `self.T @ self`."""
        return None

    @property
    def T(self) -> Operator:
        return Operator.of(self).T

    def to_scipy(self) -> LinearOperator:
        """A connected filter as a matrix on flat arrays, in NumPy's order."""
        self._check_connected()
        given = self.inputs[self._input_names[0]]
        return Operator.of(self).to_scipy(given.grid, given.components)

    def __matmul__(self, other: LinearFilter | Operator) -> Operator:
        return Operator.of(self) @ other

    def __mul__(self, other: Any) -> Any:
        return Operator.of(self) * other if self._is_free else super().__mul__(other)

    def __truediv__(self, other: Any) -> Any:
        return Operator.of(self) / other if self._is_free else super().__truediv__(other)

    def __add__(self, other: Any) -> Any:
        return Operator.of(self) + other if self._is_free else super().__add__(other)

    def __sub__(self, other: Any) -> Any:
        return Operator.of(self) - other if self._is_free else super().__sub__(other)

    @property
    def _is_free(self) -> bool:
        """With no input there is no image to do arithmetic on, so the operator is meant."""
        return self._input_names[0] not in self.inputs


class Diagonal(LinearFilter):
    """Multiply each pixel by its own weight: a diagonal matrix, which is its own transpose.

    Parameters
    ----------
    image : Node, optional
        What is weighted. Leave it out to make an operator, as in `Diagonal(weights=w) @ R`.
    weights : Node or ndarray
        One for each pixel, matched by index: their spacing and origin are ignored. The components
        of a vector share a weight, unless the weights are vectors too.

    Returns
    -------
    Image
        The product, on the grid of `image`.

    Examples
    --------
    >>> import numpy as np
    >>> from fewview.pipeline import Diagonal, Image
    >>> W = Diagonal(weights=np.array([[2.0, 0.0]]))
    >>> (W.T @ W)(Image([[1.0, 5.0]])).update().array.tolist()
    [[[4.0, 0.0]]]
    """

    image: Input = Input(default=None)
    weights: Input = Input(default=None)
    halo = 0

    def output_grid(self) -> Grid:
        image, weights = self.image, self.weights
        if weights.grid.size != image.grid.size or weights.components not in (1, image.components):
            raise InputError(
                f"Diagonal needs one weight for each pixel, but the image has shape "
                f"{(image.components, *image.grid.shape)} and `weights` has "
                f"{(weights.components, *weights.grid.shape)}, counting components first."
            )
        return image.grid

    def compute(self, image: Image, weights: Image) -> np.ndarray:
        return np.multiply(image.array, weights.array, dtype=np.float32)

    def adjoint(self) -> Diagonal:
        return Diagonal(weights=self.weights)


# A filter and whether it is transposed; a chain of them is applied from right to left.
Factor = tuple[LinearFilter, bool]


@dataclass(frozen=True, eq=False)
class Operator:
    """A sum of weighted products of linear filters, such as `D.T @ D + 0.5 * Identity()`.

    Calling it on an image gives a lazy pipeline. It follows later changes to its filters.
    """

    terms: tuple[tuple[float, tuple[Factor, ...]], ...]

    __array_priority__ = 2000

    @staticmethod
    def of(linear: LinearFilter | Operator) -> Operator:
        if isinstance(linear, LinearFilter):
            return Operator(((1.0, ((linear, False),)),))
        if not isinstance(linear, Operator):
            raise TypeError(f"{linear!r} is not a linear filter or an operator.")
        return linear

    def __call__(self, image: Node) -> Node:
        parts = [(weight, _apply(chain, image)) for weight, chain in self.terms]
        if len(parts) == 1 and parts[0][0] == 1:
            return parts[0][1]
        return functools.reduce(operator.add, (weight * part for weight, part in parts))

    @property
    def T(self) -> Operator:
        return Operator(
            tuple(
                (weight, tuple((linear, not flipped) for linear, flipped in reversed(chain)))
                for weight, chain in self.terms
            )
        )

    def to_scipy(self, grid: Grid, components: int = 1) -> LinearOperator:
        """The operator on images of `grid`, as a matrix on flat arrays in NumPy's order."""
        from scipy.sparse.linalg import LinearOperator

        def shaped(flat: np.ndarray, like: Grid, count: int) -> Image:
            return Image(
                np.reshape(flat, (count,) * (count > 1) + like.shape).astype("f4"), grid=like
            )

        out = self(shaped(np.zeros(components * grid.count), grid, components))
        back = out.grid, out.components
        return LinearOperator(
            (out.components * out.grid.count, components * grid.count),
            matvec=lambda x: self(shaped(x, grid, components)).update().to_numpy().ravel(),
            rmatvec=lambda y: self.T(shaped(y, *back)).update().to_numpy().ravel(),
            dtype=np.float32,
        )

    def __matmul__(self, other: LinearFilter | Operator) -> Operator:
        right = Operator.of(other).terms
        return Operator(tuple((a * b, p + q) for a, p in self.terms for b, q in right))

    def __add__(self, other: LinearFilter | Operator) -> Operator:
        return Operator(self.terms + Operator.of(other).terms)

    def __sub__(self, other: LinearFilter | Operator) -> Operator:
        return self + -Operator.of(other)

    def __mul__(self, factor: float) -> Operator:
        if not isinstance(factor, numbers.Real):
            raise TypeError("Operators are scaled by numbers; compose them with @.")
        return Operator(tuple((float(factor) * weight, chain) for weight, chain in self.terms))

    def __truediv__(self, divisor: float) -> Operator:
        return self * (1 / divisor)

    def __neg__(self) -> Operator:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        def product(chain: tuple[Factor, ...]) -> str:
            return " @ ".join(type(f).__name__ + ".T" * flipped for f, flipped in chain) or "I"

        return " + ".join(f"{w:g} * " * (w != 1) + product(chain) for w, chain in self.terms)

    def _processes(self) -> Iterator[Process]:
        for _, chain in self.terms:
            for linear, _ in chain:
                yield from linear._processes()


class Identity(Operator):
    """The operator that changes nothing."""

    def __init__(self) -> None:
        super().__init__(((1.0, ()),))


def _apply(chain: tuple[Factor, ...], image: Node) -> Node:
    factors = list(chain)
    while factors:
        linear, flipped = factors.pop()
        if not flipped and factors[-1:] == [(linear, True)] and (gram := linear.gram()):
            factors.pop()
            image = gram(image)
        else:
            image = linear.adjoint()(image) if flipped else linear(image)
    return image
