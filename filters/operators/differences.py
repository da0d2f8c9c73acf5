"""The gradient D of TV problems, and the divergence -Dᵀ."""

from functools import partial
from typing import Any

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline import Image, Input, LinearFilter, Operator
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.threads import in_threads

from . import difference_kernels as kernels


class Gradient(LinearFilter):
    """The gradient D of total variation: forward differences, zero across the border.

    `update()` gives a field of vectors [component, z, y, x], with the components in the order
    (x, y, z) and in the unit of the image. They are not divided by the spacing; each axis is
    weighted by the smallest spacing over its own. The adjoint is minus `Divergence`.

    Parameters
    ----------
    image : Image or Filter
        An image of scalars. Without one, the filter is an operator to be applied later.

    Examples
    --------
    >>> from fewview.filters import Gradient
    >>> from fewview.pipeline import Image
    >>> Gradient(Image([[1.0, 4.0, 9.0]])).update().array[0].tolist()
    [[[3.0, 5.0, 0.0]]]
    """

    image: Input = Input(default=None)
    halo = 1

    def validate(self) -> None:
        if self.image.components != 1:
            raise InputError("Gradient takes an image of scalars, not of vectors.")

    def output_components(self) -> int:
        return 3

    def compute(self, image: Image) -> np.ndarray:
        return gradient(image.array, image.spacing)

    def adjoint(self) -> Operator:
        return -Operator.of(Divergence())

    def gram(self) -> LinearFilter:
        return GradientGram()


class Divergence(LinearFilter):
    """The divergence -Dᵀ: backward differences, and minus the adjoint of `Gradient`.

    `update()` gives an image of scalars, in the unit of the field.

    Parameters
    ----------
    field : Image or Filter
        A field of 3 components (x, y, z). Without one, the filter is an operator to be applied
        later.
    """

    field: Input = Input(default=None)
    halo = 1

    def validate(self) -> None:
        if self.field.components != 3:
            raise InputError("Divergence takes a field of 3 components, such as a Gradient.")

    def output_components(self) -> int:
        return 1

    def compute(self, field: Image) -> np.ndarray:
        return divergence(field.array, field.spacing)

    def adjoint(self) -> Operator:
        return -Operator.of(Gradient())


class GradientGram(LinearFilter):
    """DᵀD, minus the Laplacian, without the field of vectors in between."""

    image: Input = Input(default=None)
    halo = 1

    def compute(self, image: Image) -> np.ndarray:
        return gradient_gram(image.array, image.spacing)

    def adjoint(self) -> LinearFilter:
        return GradientGram()


def stencil_of(shape: tuple[int, ...], spacing: tuple[float, ...]) -> kernels.Stencil:
    wx, wy, wz = (np.float32(min(spacing) / step) for step in spacing)
    along_y = np.full((shape[2], shape[1]), wy)
    along_y[:, -1] = 0
    return wx, along_y.ravel(), wz, shape[1]


def _apply(
    kernel: Any, components: tuple[int, ...], array: np.ndarray, spacing: tuple[float, ...]
) -> np.ndarray:
    nz, ny, nx = array.shape[-3:]
    result = layout.empty((*components, nz, ny, nx))
    source = layout.floats(array).reshape(*array.shape[:-3], nz, -1)
    target = layout.flat(result).reshape(*components, nz, -1)
    in_threads(partial(kernel, source, stencil_of((nz, ny, nx), spacing), target), nz, result.size)
    return result


gradient = partial(_apply, kernels.gradient, (3,))
divergence = partial(_apply, kernels.divergence, ())
gradient_gram = partial(_apply, kernels.gradient_gram, ())
