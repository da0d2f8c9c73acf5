"""The filters behind +, -, * and /."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from fewview.geometry import InputError

from . import checks
from .filter import Filter
from .image import Image
from .node import Node
from .parameter import Input, Parameter
from .runtime.pixelwise import weighted_sum


class WeightedSum(Filter):
    """weights[0] * a + weights[1] * b + weights[2] * c + weights[3] * d + constant, in one pass."""

    a: Input = Input()
    b: Input = Input(default=None, optional=True)
    c: Input = Input(default=None, optional=True)
    d: Input = Input(default=None, optional=True)
    weights: Parameter[tuple[float, ...]] = Parameter(check=checks.finite_numbers, kw_only=True)
    constant: Parameter[float] = Parameter(default=0.0, check=checks.finite, kw_only=True)
    halo = 0

    def validate(self) -> None:
        if len(self.weights) != len(self.inputs):
            raise InputError(f"{len(self.inputs)} inputs need as many weights, not {self.weights}.")

    def compute(self, a: Image, b: Image | None, c: Image | None, d: Image | None) -> np.ndarray:
        terms = [image.array for image in (a, b, c, d) if image is not None]
        return weighted_sum(terms, self.weights, self.constant)


class Multiply(Filter):
    """The product, pixel by pixel."""

    a: Input = Input()
    b: Input = Input()
    halo = 0

    def compute(self, a: Image, b: Image) -> np.ndarray:
        return np.multiply(a.array, b.array, dtype=np.float32)


class Divide(Filter):
    """The quotient, pixel by pixel; 0 where the divisor is 0."""

    a: Input = Input()
    b: Input = Input()
    halo = 0

    def compute(self, a: Image, b: Image) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(b.array == 0, 0, np.divide(a.array, b.array, dtype=np.float32))


def add(left: Node, right: Any, sign: float) -> Any:
    if isinstance(right, numbers.Real):
        terms, constant = _terms(left)
        return _sum(terms, constant + sign * float(right))
    if not isinstance(right, Node):
        return NotImplemented
    (first, a), (second, b) = _terms(left), _terms(right)
    if len(first) + len(second) > 4:
        return _sum([(left, 1.0), (right, sign)], 0.0)
    return _sum([*first, *((node, sign * weight) for node, weight in second)], a + sign * b)


def multiply(left: Node, right: Any) -> Any:
    if isinstance(right, numbers.Real):
        terms, constant = _terms(left)
        return _sum([(n, weight * float(right)) for n, weight in terms], constant * float(right))
    return Multiply(left, right) if isinstance(right, Node) else NotImplemented


def divide(left: Node, right: Any) -> Any:
    if isinstance(right, numbers.Real):
        return multiply(left, 1 / float(right))
    return Divide(left, right) if isinstance(right, Node) else NotImplemented


class Sum(WeightedSum):
    """A sum that operators wrote. It cannot be edited, so longer sums may take over its terms."""

    _sealed = False

    def __setattr__(self, name: str, value: Any) -> None:
        if self._sealed and name in self._fields:
            raise AttributeError("Write the expression again to change it.")
        super().__setattr__(name, value)


def _terms(node: Node) -> tuple[list[tuple[Node, float]], float]:
    if isinstance(node, Sum) and not node._observers:
        return list(zip(node.inputs.values(), node.weights, strict=True)), node.constant
    return [(node, 1.0)], 0.0


def _sum(terms: list[tuple[Node, float]], constant: float) -> Sum:
    nodes, weights = zip(*terms, strict=True)
    result = Sum(*nodes, weights=weights, constant=constant)
    result._sealed = True
    return result
