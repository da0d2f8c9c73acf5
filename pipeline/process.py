"""What filters and estimators share: declared fields, staleness and observers."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

from fewview.geometry import InputError

from .docstrings import parameter_entries, with_parameters
from .events import KINDS, Event, Kind
from .node import Node
from .parameter import REQUIRED, Alias, Input, Parameter, tick

Observer = Callable[[Event], object]


@dataclass_transform(field_specifiers=(Parameter, Input), eq_default=False)
class Declared:
    """Tells type checkers that subclasses take their fields as arguments."""


class Process(Declared):
    """A step of a pipeline. Its constructor takes its inputs and parameters, in their order."""

    _fields: ClassVar[dict[str, Parameter[Any]]] = {}
    _aliases: ClassVar[dict[str, str]] = {}
    _documented: ClassVar[dict[str, str]] = {}
    _input_names: ClassVar[tuple[str, ...]] = ()
    _positional: ClassVar[tuple[str, ...]] = ()
    _takes: ClassVar[tuple[str, ...]] = ()

    # Subclasses name its arguments after their inputs.
    compute: ClassVar[Callable[..., Any]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        arguments = inspect.signature(cls.compute).parameters if hasattr(cls, "compute") else {}
        cls._takes = tuple(n for n, a in arguments.items() if a.kind != a.VAR_KEYWORD)[1:]
        members = [item for base in reversed(cls.__mro__) for item in vars(base).items()]
        declared = {name: value for name, value in members if isinstance(value, Parameter)}
        cls._aliases = {n: v.target for n, v in dict(members).items() if isinstance(v, Alias)}
        implied = {name: Input() for name in cls._takes if name not in (*declared, "region")}
        for name, field in implied.items():
            field.name = name
            setattr(cls, name, field)
        # The base's order stays, but inputs that `compute` implies go before the parameters.
        inherited = {
            name: declared[name] for name in (cls._input_names if implied else cls._positional)
        }
        cls._fields = {**inherited, **implied, **declared}
        cls._input_names = tuple(n for n, f in cls._fields.items() if isinstance(f, Input))
        cls._positional = tuple(n for n, f in cls._fields.items() if not f.kw_only)
        cls.__signature__ = signature = _signature(cls._fields, cls._aliases)  # type: ignore[attr-defined]
        cls._documented = parameter_entries(cls.__doc__)
        if cls.__doc__:
            bases = (vars(base).get("_documented", {}) for base in reversed(cls.__mro__))
            entries = {name: text for documented in bases for name, text in documented.items()}
            names = {**signature.parameters, **cls._documented}
            cls.__doc__ = with_parameters(cls.__doc__, entries, names)

    if TYPE_CHECKING:

        @property
        def _values(self) -> dict[str, Any]: ...

    else:

        def __init__(self, *arguments: Any, **named: Any) -> None:
            named = self._renamed(named)
            given = dict(zip(self._positional, arguments, strict=False))
            if len(given) < len(arguments) or given.keys() & named or named.keys() - self._fields:
                self._refuse(arguments, named)
            given |= named
            self._begin({})
            for name, field in self._fields.items():
                value = given.get(name, field.default)
                if value is REQUIRED:
                    raise TypeError(f"{type(self).__name__} needs the parameter {name}.")
                field.__set__(self, value)

        def __setattr__(self, name: str, value: Any) -> None:
            if name[0] != "_" and not hasattr(type(self), name):
                known = ", ".join(self._fields)
                raise AttributeError(f"{type(self).__name__} has no '{name}'. It has {known}.")
            object.__setattr__(self, name, value)

    def _renamed(self, named: dict[str, Any]) -> dict[str, Any]:
        """The keywords, with each former name replaced by the present one."""
        for old in named.keys() & self._aliases:
            if self._aliases[old] in named:
                raise TypeError(f"{old} is the former name of {self._aliases[old]}. Give only one.")
        return {self._aliases.get(name, name): value for name, value in named.items()}

    def _refuse(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> None:
        try:
            inspect.signature(type(self)).bind_partial(*arguments, **named)
        except TypeError as error:
            name, known = type(self).__name__, ", ".join(self._fields)
            raise TypeError(f"{name}: {error}. It takes {known}.") from None

    def _begin(self, values: dict[str, Any]) -> None:
        vars(self).update(
            _values=values, _changed=tick(), _observers=(), _fingerprint=None, _result=None
        )

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the inputs and parameters, but no results or observers."""
        return self._values

    def __setstate__(self, values: dict[str, Any]) -> None:
        self._begin(self._renamed(values))

    def __call__(self, *inputs: Node, **changes: Any) -> Self:
        """A copy of this filter on other inputs, with any parameters changed."""
        changes = self._renamed(changes)
        if len(inputs) > len(self._input_names) or changes.keys() - self._fields:
            self._refuse((None,) * (len(self._fields) + 1) if not changes else (), changes)
        copy = object.__new__(type(self))
        copy._begin(dict(self._values))
        copy._observers = self._observers
        for name, value in (dict(zip(self._input_names, inputs, strict=False)) | changes).items():
            setattr(copy, name, value)
        return copy

    @property
    def inputs(self) -> dict[str, Node]:
        """The connected inputs, by name."""
        values = self._values
        return {name: values[name] for name in self._input_names if values[name] is not None}

    @property
    def parameters(self) -> dict[str, Any]:
        return {n: getattr(self, n) for n in self._fields if n not in self._input_names}

    @property
    def stale(self) -> bool:
        """Whether `update` would have to compute, because of a change or for lack of a result."""
        from .update import is_stale

        return is_stale(self)

    def validate(self) -> None:
        """Override to refuse inputs and parameters that do not fit, before any work."""

    def fingerprint(self) -> Hashable:
        """Override to become stale when something outside the pipeline, such as a file, changes."""
        return None

    def observe(self, observer: Observer, *kinds: Kind) -> Callable[[], None]:
        """Call `observer` on events of these kinds, or of all. Returns a function that ends it."""
        if unknown := set(kinds) - set(KINDS):
            raise InputError(f"There is no event {unknown.pop()!r}; choose from {KINDS}.")
        entry = (observer, kinds or KINDS)
        self._observers: tuple[tuple[Observer, tuple[Kind, ...]], ...] = (*self._observers, entry)

        def stop() -> None:
            self._observers = tuple(other for other in self._observers if other is not entry)

        return stop

    def notify(
        self, kind: Kind, progress: float = 0.0, values: Mapping[str, float] | None = None
    ) -> None:
        """Tell the observers; for use in `compute`."""
        for observer, kinds in self._observers:
            if kind in kinds:
                observer(Event(kind, self, progress, values or {}))

    def release(self) -> None:
        """Forget the result to free its memory. What was computed from it stays up to date."""
        self._result: Any = None

    def draw(self) -> str:
        """The pipeline that ends here, as a tree of text that shows what is stale."""
        from .drawing import as_text

        return as_text(self)

    def _repr_svg_(self) -> str:
        from .drawing import as_svg

        return as_svg(self)

    def __repr__(self) -> str:
        from .drawing import label

        return label(self)

    def _own_time(self) -> int:
        """When this step last changed, or any filter that one of its parameters holds."""
        if (fingerprint := self.fingerprint()) != self._fingerprint:
            self._fingerprint: Hashable = fingerprint
            self._changed = tick()
        return max([self._changed, *(part._own_time() for part in self._parts())])

    def _parts(self) -> Iterator[Process]:
        for name, value in self._values.items():
            if name not in self._input_names:
                for part in value if isinstance(value, tuple) else (value,):
                    if hasattr(type(part), "_processes"):
                        yield from part._processes()

    def _processes(self) -> Iterator[Process]:
        """The steps whose changes alter what this one does as a part of another."""
        yield self
        for node in list(self.inputs.items()):
            if node[0] != self._input_names[0] and isinstance(node[1], Process):
                from .update import upstream_first

                yield from upstream_first(node[1])

    def _check_connected(self) -> None:
        for name in self._input_names:
            if getattr(self, name) is None and not self._fields[name].optional:  # type: ignore[attr-defined]
                raise InputError(f"The input '{name}' of {type(self).__name__} is not connected.")


def _signature(fields: dict[str, Parameter[Any]], aliases: dict[str, str]) -> inspect.Signature:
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
