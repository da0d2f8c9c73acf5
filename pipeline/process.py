"""What filters and estimators share: the graph that they form, staleness and observers."""

from __future__ import annotations

import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self, get_args

from fewview.geometry import InputError

from . import drawing
from .declared import Declared, tick
from .node import Node

Kind = Literal["start", "progress", "iteration", "end"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass(frozen=True)
class Event:
    """What a filter tells its observers.

    Parameters
    ----------
    kind : {"start", "progress", "iteration", "end"}
        What has happened.
    source : Process
        The filter or estimator.
    progress : float
        The fraction of its work that is done, from 0 to 1.
    values : mapping of str to float
        For an iteration, what the solver records of it.
    """

    kind: Kind
    source: Any
    progress: float = 0.0
    values: Mapping[str, float] = field(default_factory=dict)


Observer = Callable[[Event], object]

# The steps that a pickle or a deep copy under way has listed. Its memo keeps their list alive.
_listed: weakref.WeakValueDictionary[Process, deque[Process]] = weakref.WeakValueDictionary()


class Process(Declared):
    """The base of `Filter` and `Estimator`: an object with inputs and parameters.

    Its constructor takes them in their order, and calling it gives a copy with some of them
    changed. Derive from it directly for a part that computes no image itself, such as a term of a
    cost. When such a part changes, the filter that holds it in a parameter becomes stale.
    """

    # Subclasses name its arguments after their inputs.
    compute: ClassVar[Callable[..., Any]]

    def _begin(self, values: dict[str, Any]) -> None:
        vars(self).update(_observers=(), _fingerprint=None, _result=None)
        super()._begin(values)

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the inputs and parameters, but no results or observers.

        The steps upstream come first, in a flat list, or a long pipeline would overflow the stack.
        """
        upstream = deque(() if self in _listed else upstream_first(self)[:-1])
        _listed.update(dict.fromkeys(upstream, upstream))
        return {"_upstream": upstream} | self._values

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {name: field.default for name, field in self._descriptors.items()}
        values = {self._aliases.get(n, n): value for n, value in state.items() if n != "_upstream"}
        self._begin(defaults | values)

    def __call__(self, *inputs: Node, **changes: Any) -> Self:
        """Make a copy on other inputs, with any parameters changed.

        Parameters
        ----------
        *inputs : Node
            They replace the first inputs, in order.
        **changes
            New values of inputs and parameters, by name.

        Returns
        -------
        Process
            A new object of this class, with the same observers.
        """
        copy = object.__new__(type(self))
        copy._begin(self._values)
        copy._observers = self._observers
        given = self._bind(self._input_names, inputs, {}) | self._bind((), (), changes)
        for name, value in given.items():
            setattr(copy, name, value)
        return copy

    @property
    def inputs(self) -> dict[str, Node]:
        """The connected inputs, by name."""
        values = self._values
        return {name: values[name] for name in self._input_names if values[name] is not None}

    @property
    def parameters(self) -> dict[str, Any]:
        """The values of the parameters, by name."""
        names = (name for name in self._fields if name not in self._input_names)
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    @property
    def stale(self) -> bool:
        """Whether `update` would have to compute, because of a change or for lack of a result."""
        return self._result is None or self._result.time != change_times(self)[self]

    def validate(self) -> None:
        """Override to raise `InputError`, before any work, for inputs and parameters that clash."""

    def fingerprint(self) -> Hashable:
        """Override to become stale when something outside the pipeline changes.

        Returns
        -------
        hashable
            A value that changes with that thing, such as the time at which a file was written.
        """
        return None

    def observe(self, observer: Observer, *kinds: Kind) -> Callable[[], None]:
        """Have a function called as this step runs.

        Parameters
        ----------
        observer : callable
            It is called with each `Event`.
        *kinds : {"start", "progress", "iteration", "end"}
            The kinds of event to call it for. By default all.

        Returns
        -------
        callable
            A function that removes the observer.
        """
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
        """Send an `Event` to the observers, from `compute`. The pipeline sends start and end.

        Parameters
        ----------
        kind : {"start", "progress", "iteration", "end"}
            What has happened.
        progress : float
            The fraction of the work that is done, from 0 to 1.
        values : mapping of str to float, optional
            The record of an iteration.
        """
        for observer, kinds in self._observers:
            if kind in kinds:
                observer(Event(kind, self, progress, values or {}))

    def release(self) -> None:
        """Forget the result to free its memory. What was computed from it stays up to date."""
        self._result: Any = None

    def draw(self) -> str:
        """Show the pipeline that ends here.

        Returns
        -------
        str
            A tree with a line for each step, which says whether it is stale.
        """
        return drawing.as_text(self._boxes())

    def _repr_svg_(self) -> str:
        return drawing.as_svg(self._boxes())

    def __repr__(self) -> str:
        """The class, and those parameters that are short and not at their default."""
        shown = [
            f"{name}={value!r}"
            for name, value in self.parameters.items()
            if isinstance(value, int | float | str | tuple)
            and len(repr(value)) < 40
            and repr(value) != repr(self._fields[name].default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _boxes(self) -> dict[Any, drawing.Box]:
        """What to draw for every node, upstream first."""
        boxes: dict[Any, drawing.Box] = {}
        for step, time in change_times(self).items():
            for node in step.inputs.values():
                if not isinstance(node, Process):
                    label = f"Image({' × '.join(map(str, node.grid.size))})"
                    boxes[node] = drawing.Box(label, "data", {})
            state = "up to date" if step._result and step._result.time == time else "stale"
            boxes[step] = drawing.Box(Process.__repr__(step), state, step.inputs)
        return boxes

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
        """The steps whose changes alter what this one does as a part of another.

        The holder replaces the first input of a part that computes, so that one does not count.
        """
        yield self
        replaced = self._input_names[:1] if hasattr(self, "compute") else ()
        for name, node in self.inputs.items():
            if name not in replaced and isinstance(node, Process):
                yield from upstream_first(node)

    def _check_connected(self) -> None:
        for name in self._input_names:
            if getattr(self, name) is None and not self._fields[name].optional:  # type: ignore[attr-defined]
                raise InputError(f"The input '{name}' of {type(self).__name__} is not connected.")


def upstream_first(last: Process) -> list[Any]:
    """Every step that `last` depends on, each once and after its inputs, then `last`."""
    order: dict[Process, None] = {}
    path = {last: iter(last.inputs.values())}
    while path:
        step = next(reversed(path))
        node = next(path[step], None)
        if node is None:
            del path[step]
            order[step] = None
        elif isinstance(node, Process) and node not in order:
            if node in path:
                names = " ← ".join(type(step).__name__ for step in [*path, node])
                raise InputError(f"The pipeline has a cycle: {names}. Feed back a result instead.")
            path[node] = iter(node.inputs.values())
    return list(order)


def change_times(last: Process) -> dict[Any, int]:
    """For each step, upstream first, the time of the latest change at or above it."""
    times: dict[Any, int] = {}
    for step in upstream_first(last):
        times[step] = max([step._own_time(), *(times.get(n, 0) for n in step.inputs.values())])
    return times
