"""How the body of a class becomes its constructor, and how changes to an instance are noticed."""

from __future__ import annotations

import copy
import inspect
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, dataclass_transform

from .docstrings import inherit_parameters
from .parameter import REQUIRED, Alias, Input, Parameter, is_same

# One counter orders every change in the process.
tick = itertools.count(1).__next__

Fields = dict[str, Parameter[Any]]


@dataclass_transform(field_specifiers=(Parameter, Input), eq_default=False)
class Declared:
    """An object whose constructor takes its fields.

    Those are its `Parameter`s and `Input`s, the arguments of its `compute`, and then its plain
    attributes that are annotated, as in a dataclass.
    """

    _fields: ClassVar[Fields] = {}
    _descriptors: ClassVar[Fields] = {}  # the fields that are not plain attributes
    _aliases: ClassVar[dict[str, str]] = {}
    _input_names: ClassVar[tuple[str, ...]] = ()
    _positional: ClassVar[tuple[str, ...]] = ()
    _takes: ClassVar[tuple[str, ...]] = ()  # the arguments of `compute`

    _busy = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        members = [item for base in reversed(cls.__mro__) for item in vars(base).items()]
        resolved = dict(members)
        cls._aliases = {n: v.target for n, v in resolved.items() if isinstance(v, Alias)}
        declared = {name: value for name, value in members if isinstance(value, Parameter)}
        for name in declared:
            if not hasattr(type(resolved[name]), "__get__"):  # a new default, as `iterations = 5`
                declared[name] = copy.copy(declared[name])
                declared[name].default = resolved[name]
                setattr(cls, name, declared[name])

        arguments = inspect.signature(cls.compute).parameters if hasattr(cls, "compute") else {}
        cls._takes = tuple(n for n, a in arguments.items() if a.kind != a.VAR_KEYWORD)[1:]
        implied: Fields = {}
        for name in cls._takes:
            if name not in (*declared, *cls._aliases, "region"):
                implied[name] = Input(optional=arguments[name].default is None)
                implied[name].name = name
                setattr(cls, name, implied[name])

        # The base's order stays, but inputs that `compute` implies go before the parameters.
        first = cls._input_names if implied else cls._positional
        cls._descriptors = {n: declared[n] for n in first if n in declared} | implied | declared
        cls._fields = cls._descriptors | _annotated_attributes(cls)
        cls._input_names = tuple(n for n, f in cls._fields.items() if isinstance(f, Input))
        cls._positional = tuple(n for n, f in cls._fields.items() if not f.kw_only)
        cls.__signature__ = signature = _signature(cls._fields, cls._aliases)  # type: ignore[attr-defined]
        inherit_parameters(cls, signature.parameters)

    if not TYPE_CHECKING:

        def __init__(self, *arguments: Any, **named: Any) -> None:
            given = self._bind(self._positional, arguments, named)
            # A subclass's constructor may have set plain attributes already.
            self._begin({name: value for name, value in vars(self).items() if name[0] != "_"})
            for name, field in self._fields.items():
                if name in self._descriptors:
                    if (value := given.get(name, field.default)) is REQUIRED:
                        raise TypeError(f"{type(self).__name__} needs the parameter {name}.")
                    field.__set__(self, value)
                elif name in given:  # A bare annotation may be of a result, so is not required.
                    setattr(self, name, given[name])

        def __setattr__(self, name: str, value: Any) -> None:
            is_plain = (
                name[0] != "_" and name not in self._descriptors and name not in self._aliases
            )
            if is_plain and not hasattr(type(self), name) and name not in self._fields:
                known = ", ".join(self._fields)
                raise AttributeError(f"{type(self).__name__} has no '{name}'. It has {known}.")
            object.__setattr__(self, name, value)
            if is_plain and not self._busy and name != "keep_result" and "_values" in vars(self):
                self._store(name, value)

    def _bind(self, order: tuple[str, ...], arguments: Any, named: Any) -> dict[str, Any]:
        """The values of a call by their present names, with `arguments` taken in that order."""
        given = dict(zip(order, arguments, strict=False))
        fault = "too many positional arguments" * (len(given) < len(arguments))
        for keyword, value in named.items():
            name = self._aliases.get(keyword, keyword)
            if name not in self._fields:
                fault = f"got an unexpected keyword argument '{name}'"
            elif name in given:
                fault = f"multiple values for argument '{name}'"
            given[name] = value
        if fault:
            raise TypeError(f"{type(self).__name__}: {fault}. It takes {', '.join(self._fields)}.")
        return given

    def _begin(self, values: dict[str, Any]) -> None:
        """Start with these values, which have been checked."""
        vars(self).update(_values=dict(values), _changed=tick())
        for name in values.keys() - self._descriptors.keys():
            object.__setattr__(self, name, values[name])
        vars(self)["_values"].update(values)  # A property's setter may have changed a parameter.

    def _invoke(self, method: Callable[..., Any], /, **arguments: Any) -> Any:
        """Call a method for the pipeline. Plain attributes that it sets count as results."""
        state, before = vars(self), self._busy  # Not through __setattr__, which is slow.
        state["_busy"] = True
        try:
            return method(**arguments)
        finally:
            state["_busy"] = before

    def _store(self, name: str, value: Any) -> None:
        self._values: dict[str, Any]
        if name not in self._values or not is_same(self._values[name], value):
            self._values[name] = value
            vars(self)["_changed"] = tick()


def _annotated_attributes(cls: type) -> Fields:
    """Those such as `radius: float = 2`. A name that any base calls a ClassVar is not one."""
    bases = [base for base in reversed(cls.__mro__) if issubclass(base, Declared)]
    annotations = [item for base in bases for item in inspect.get_annotations(base).items()]
    excluded = {name for name, kind in annotations if name[0] == "_" or "ClassVar" in str(kind)}
    defaults = {name: inspect.getattr_static(cls, name, REQUIRED) for name, _ in annotations}
    return {
        name: Parameter(default)
        for name, default in defaults.items()
        if name not in (*excluded, "keep_result") and not hasattr(type(default), "__get__")
    }


def _signature(fields: Fields, aliases: dict[str, str]) -> inspect.Signature:
    kind = inspect.Parameter
    arguments = [
        kind(
            name, kind.KEYWORD_ONLY if f.kw_only else kind.POSITIONAL_OR_KEYWORD, default=f.default
        )
        for name, f in sorted(fields.items(), key=lambda item: item[1].kw_only)
    ]
    arguments += [kind(name, kind.KEYWORD_ONLY, default=None) for name in aliases]
    # Inputs may be left out, yet come before parameters that may not.
    return inspect.Signature(arguments, __validate_parameters__=False)
