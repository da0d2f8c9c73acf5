"""The two kinds of thing that a filter is given: parameters and inputs."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from inspect import Parameter as Argument
from typing import Any, Generic, Self, TypeVar, overload

import numpy as np

from fewview.geometry import InputError

from .foreign import from_foreign, is_foreign, upright_stack
from .image import Image
from .node import Node

T = TypeVar("T")

REQUIRED: Any = Argument.empty

# One counter orders every change in the process.
tick = itertools.count(1).__next__


class Parameter(Generic[T]):
    """A setting of a filter. A new value is checked, and makes the filter stale only if it differs.

    `check` returns the value to keep, or raises a ValueError that completes "<name> must be ...".
    A parameter whose default is None may always be None. Lists and arrays are kept as frozen
    copies.
    """

    name = ""

    def __init__(
        self,
        default: T = REQUIRED,
        check: Callable[[Any], T] | None = None,
        *,
        kw_only: bool = False,
    ) -> None:
        self.default, self.check, self.kw_only = default, check, kw_only

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> T: ...
    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else instance._values[self.name]

    def __set__(self, instance: Any, value: T) -> None:
        if self.check is not None and not (value is None and self.default is None):
            try:
                value = self.check(value)
            except InputError:
                raise
            except ValueError as error:
                shown = " ".join(repr(value).split())[:80]
                raise InputError(f"{self.name} must be {error}, not {shown}.") from None
        value = _frozen(value)
        if self.name not in instance._values or not _same(instance._values[self.name], value):
            instance._values[self.name] = value
            instance._changed = tick()


class Input(Parameter[Node]):
    """A named input of a filter: another filter, or an image of ours, NumPy, ITK or SimpleITK.

    It may be connected later. An `optional` input may stay unconnected, and `compute` gets None.
    A `stack` of projections is turned, if need be, so that its axes are u and v.
    """

    def __init__(
        self,
        default: None = None,
        *,
        optional: bool = False,
        stack: bool = False,
        kw_only: bool = False,
    ) -> None:
        super().__init__(default, partial(as_node, stack=stack), kw_only=kw_only)  # type: ignore[arg-type]
        self.optional = optional

    def __set__(self, instance: Any, value: Any) -> None:
        super().__set__(instance, value)


class Alias:
    """The former name of a parameter or input, as in `learnt = Alias("calibrated")`."""

    def __init__(self, target: str) -> None:
        self.target = target

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else getattr(instance, self.target)

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self.target, value)


def as_node(value: Any, stack: bool = False) -> Node:
    if not isinstance(value, Node):
        if not (isinstance(value, np.ndarray) or is_foreign(value)):
            raise ValueError("an Image, an array, an image of ITK or SimpleITK, or a filter")
        value = from_foreign(value) if is_foreign(value) else Image(value)
    return upright_stack(value) if stack and isinstance(value, Image) else value


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return tuple(map(_frozen, value)) if type(value) in (list, tuple) else value


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict | set):  # It may have been changed in place since it was set.
        return False
    if isinstance(old, Node) or isinstance(new, Node):
        return old is new
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return np.array_equal(old, new)
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    return bool(old is new or old == new)
