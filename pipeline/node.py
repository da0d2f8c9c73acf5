"""What images and filters share: both can feed a filter, and both do lazy arithmetic.

Images and filters are nodes, and a node's methods give images and filters. So this module, alone
in the package, refers to modules that import it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from fewview.geometry import Grid

if TYPE_CHECKING:
    from .filter import Filter
    from .image import Image


class Node(ABC):
    """An image, or a filter that will give one. Its `grid` and `components` are known at once.

    Arithmetic on nodes and numbers computes nothing: it gives a filter. There are +, -, *, /, **
    and `abs`, which give float32, and <, <=, > and >=, which give a mask of 0 and 1. Division by
    a pixel of 0 gives 0. The operators == and != tell whether two nodes are the same object.

    Examples
    --------
    >>> from fewview.pipeline import Image
    >>> image = Image([[-3.0, 1.0]])
    >>> (abs(image) ** 2 * (image < 0) + 1).update().array.tolist()
    [[[10.0, 1.0]]]
    """

    # Makes NumPy's scalars and arrays leave `number * node` to the methods below.
    __array_priority__ = 1000

    @abstractmethod
    def update(self, region: Any = None) -> Image:
        """Give the image, or a part of it.

        Parameters
        ----------
        region : tuple of slice or Region, optional
            The part, in NumPy's order, such as `np.s_[:, 8:16]`. By default the whole.

        Returns
        -------
        Image
            The pixels, on a grid that leaves them where they are in the whole.
        """

    if TYPE_CHECKING:

        @property
        def grid(self) -> Grid: ...

        @property
        def components(self) -> int: ...

    def __add__(self, other: Node | float) -> Filter:
        return _arithmetic().add(self, other, 1.0)

    def __sub__(self, other: Node | float) -> Filter:
        return _arithmetic().add(self, other, -1.0)

    def __mul__(self, other: Node | float) -> Filter:
        return _arithmetic().multiply(self, other)

    def __truediv__(self, other: Node | float) -> Filter:
        return _arithmetic().divide(self, other)

    def __pow__(self, exponent: Node | float) -> Filter:
        return _arithmetic().pixelwise("**", self, exponent)

    def __abs__(self) -> Filter:
        return _arithmetic().Pixelwise(self, operation="abs")

    def __lt__(self, other: Node | float) -> Filter:
        return _arithmetic().pixelwise("<", self, other)

    def __le__(self, other: Node | float) -> Filter:
        return _arithmetic().pixelwise("<=", self, other)

    def __gt__(self, other: Node | float) -> Filter:
        return _arithmetic().pixelwise(">", self, other)

    def __ge__(self, other: Node | float) -> Filter:
        return _arithmetic().pixelwise(">=", self, other)

    def __neg__(self) -> Filter:
        return self * -1.0

    def __radd__(self, other: float) -> Filter:
        return self + other

    def __rsub__(self, other: float) -> Filter:
        return -self + other

    def __rmul__(self, other: float) -> Filter:
        return self * other

    def __rtruediv__(self, other: float) -> Filter:
        return (self * 0.0 + other) / self


def _arithmetic() -> Any:
    from . import arithmetic

    return arithmetic
