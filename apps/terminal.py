"""What the commands show while they work."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from fewview.pipeline import Event, Filter, Image


def show_warning(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"Warning: {printable(message)}", file=sys.stderr)


@contextmanager
def gathered_warnings(earlier: list[str] | None = None) -> Iterator[list[str]]:
    """The warnings about the data, each shown once as it comes, and added to any `earlier`."""
    from fewview.geometry import DataWarning

    messages, show = [] if earlier is None else earlier, warnings.showwarning

    def gather(message: Any, category: type[Warning], *place: Any) -> None:
        if str(message) not in messages:
            messages.extend([str(message)] if issubclass(category, DataWarning) else [])
            show(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = gather
        yield messages


def update_with_progress(last: Filter) -> Image:
    """Update a pipeline, with a bar for whichever filter is at work if there is a terminal."""
    from fewview.pipeline.process import upstream_first

    with _bar("{postfix}") as bar:
        at_work: list[Any] = []

        def show(event: Event) -> None:
            at_work[:] = at_work or [event.source]
            if event.source is not at_work[0]:  # It runs once for each batch of that filter.
                return
            if event.kind == "end":
                at_work.clear()
            if event.kind == "start":
                bar.set_postfix_str("", refresh=False)
                bar.set_description_str(type(event.source).__name__, refresh=False)
                bar.reset()
            if values := event.values:
                shown = (f"{n} {values[n]:.4g}" for n in ("iteration", "change") if n in values)
                bar.set_postfix_str(", ".join(shown), refresh=False)
            bar.update(event.progress - bar.n)

        stops = [step.observe(show) for step in upstream_first(last)]
        try:
            return last.update(release=True)
        finally:
            for stop in stops:
                stop()


@contextmanager
def progress_of_stages() -> Iterator[Callable[[str, float], None]]:
    """A function that shows the name of a stage and how much of it is done."""
    with _bar("<{remaining}") as bar:

        def show(stage: str, share: float) -> None:
            if not bar.disable and bar.desc != stage:
                bar.set_description_str(stage, refresh=False)
                bar.reset()
            bar.update(share - bar.n)

        yield show


def _bar(ending: str) -> Any:
    from tqdm import tqdm

    shape = "{desc:<22}{percentage:3.0f}%|{bar}| {elapsed}" + ending
    return tqdm(total=1.0, bar_format=shape, leave=False, disable=None)


def show_table(rows: Mapping[str, Any]) -> None:
    width = max(map(len, rows)) + 2
    for name, value in rows.items():
        click.echo(f"{name:<{width}}{printable(as_text(value))}")


def show_rows(rows: Sequence[Mapping[str, Any]]) -> None:
    cells = [list(rows[0]), *([as_text(v, 3) for v in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


def as_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(as_text, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "none" if value is None else str(value)


def printable(text: Any) -> str:
    """Text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in str(text))
