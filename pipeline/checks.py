"""Checks for `Parameter`. Each returns the value to keep, or says what the value must be."""

import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from fewview.geometry import ConeBeamGeometry, Grid

T = TypeVar("T")


def finite(value: Any) -> float:
    if not isinstance(value, float | numbers.Real) or not math.isfinite(value):
        raise ValueError("a finite number")
    return float(value)


def positive(value: Any) -> float:
    if finite(value) <= 0:
        raise ValueError("above 0")
    return float(value)


def non_negative(value: Any) -> float:
    if finite(value) < 0:
        raise ValueError("0 or more")
    return float(value)


def fraction(value: Any) -> float:
    if not 0 < finite(value) < 1:
        raise ValueError("between 0 and 1")
    return float(value)


def unit_interval(value: Any) -> float:
    if not 0 <= finite(value) <= 1:
        raise ValueError("from 0 to 1")
    return float(value)


def at_least(least: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if not isinstance(value, numbers.Real) or not least <= float(value) < math.inf or value % 1:
            raise ValueError(f"a whole number of at least {least}")
        return int(float(value)) if isinstance(value, float) else int(value)  # type: ignore[call-overload]

    return check


def finite_numbers(values: Any) -> tuple[float, ...]:
    try:
        return tuple(map(finite, values))
    except (TypeError, ValueError):
        raise ValueError("a sequence of finite numbers") from None


def levels(value: Any) -> tuple[float, ...]:
    numbers = finite_numbers(value)
    if len(numbers) < 2 or sorted(set(numbers)) != list(numbers):
        raise ValueError("two or more rising numbers")
    return numbers


def interval(value: Any) -> tuple[float, float]:
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        raise ValueError("a pair (low, high)") from None
    if not low < high:
        raise ValueError("a pair (low, high) with low below high")
    return low, high


def one_of(*choices: T) -> Callable[[Any], T]:
    def check(value: Any) -> T:
        if value not in choices:
            raise ValueError(f"one of {', '.join(map(repr, choices))}")
        return value

    return check


def instance_of(kind: type[T]) -> Callable[[Any], T]:
    def check(value: Any) -> T:
        if not isinstance(value, kind):
            raise ValueError(f"a {kind.__name__}")
        return value

    return check


def path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("a path")
    return Path(value)


def volume_grid(value: Any) -> Grid:
    if not isinstance(value, Grid) or value.ndim != 3:
        raise ValueError("a Grid of three axes (x, y, z)")
    return value


detector_grid = instance_of(Grid)


def geometry(value: Any) -> ConeBeamGeometry:
    if hasattr(value, "GetGantryAngles"):
        return ConeBeamGeometry.from_rtk(value)
    return instance_of(ConeBeamGeometry)(value)
