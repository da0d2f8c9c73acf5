"""What the commands show while they work."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

from fewview.filters.reports.tables import as_text


def show_warning(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"Warning: {_printable(message)}", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """A callback for the workflow's `progress`, which shows a bar if there is a terminal."""
    from tqdm import tqdm

    shape = "{desc:<22}{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    with tqdm(total=1.0, bar_format=shape, leave=False, disable=None) as bar:

        def show(stage: str, fraction: float) -> None:
            name, _, details = stage.partition(", ")
            if not bar.disable:
                bar.set_postfix_str(details, refresh=False)
                if bar.desc != name or fraction < bar.n:
                    bar.set_description_str(name, refresh=False)
                    bar.reset()
                bar.update(fraction - bar.n)

        yield show


def show_table(rows: Mapping[str, Any]) -> None:
    width = max(map(len, rows), default=0) + 2
    for name, value in rows.items():
        click.echo(f"{name:<{width}}{_printable(as_text(value))}")


def show_rows(rows: Sequence[Mapping[str, Any]]) -> None:
    cells = [list(rows[0]), *([as_text(v, 3) for v in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())


def _printable(text: str) -> str:
    """Text from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)
