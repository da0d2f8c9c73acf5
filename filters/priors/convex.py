"""The two priors of TVbox."""

from collections.abc import Callable
from typing import Any

from fewview.pipeline import Image, Node, Parameter, checks

from ..operators.differences import Gradient
from ..operators.proximal import BoxProjection, SoftThreshold, total_variation
from .base import Prior

# A class of filters, or a filter as a model: calling either with inputs gives a new filter.
Part = Callable[..., Any]


def part(value: Any) -> Part:
    """Check a filter that a composite is made of."""
    if not callable(value):
        raise ValueError("a filter class, or a filter with no input connected")
    return value


class TotalVariation(Prior):
    """Σ |grad f|, which favours flat regions with sharp edges.

    Parameters
    ----------
    isotropic : bool
        Whether |grad f| is the length of the gradient, or the sum of its absolute components.
    operator : LinearFilter
        The gradient.
    shrink : callable, optional
        A filter that is called like `SoftThreshold`, in its place.

    References
    ----------
    Rudin, Osher and Fatemi (1992); Wang (2016), equation 6.4.
    """

    isotropic: Parameter[bool] = Parameter(default=True, check=bool)
    operator: Parameter[Any] = Parameter(default=Gradient(), kw_only=True)  # type: ignore[misc]
    shrink: Parameter[Part | None] = Parameter(default=None, check=part, kw_only=True)

    def cost(self, v: Image) -> float:
        return total_variation(v, self.isotropic)

    def proximal(self, v: Node, step: float) -> Node:
        return (self.shrink or SoftThreshold(isotropic=self.isotropic))(v, threshold=step)


class Box(Prior):
    """The constraint that every voxel lies between two values.

    Parameters
    ----------
    box : (float, float)
        The least and the greatest attenuation, per mm. Either may be infinite.
    clip : callable
        A filter that is called like `BoxProjection`.

    References
    ----------
    Wang (2016), equation 6.5.
    """

    box: Parameter[tuple[float, float]] = Parameter(check=checks.interval)
    clip: Parameter[Part] = Parameter(default=BoxProjection, check=part, kw_only=True)

    def proximal(self, v: Node, step: float) -> Node:
        return self.clip(v, box=self.box)
