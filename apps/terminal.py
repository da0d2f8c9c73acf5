"""What the commands show while they work."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import click

from fewview.filters.reports.tables import as_text


def show_warning(message: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"Warning: {_printable(message)}", file=sys.stderr)


def show_line(text: str, err: bool = False) -> None:
    """Print above the progress bar."""
    from tqdm import tqdm

    with tqdm.external_write_mode():
        click.echo(text, err=err)


def progress_bar() -> AbstractContextManager[None]:
    """Show the progress of all the work that is done within."""
    from fewview.filters.progress.display import showing_progress

    return showing_progress()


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
