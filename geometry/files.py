"""Writing files so that a half-written one never has its final name."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


@contextmanager
def staged(
    folder: str | os.PathLike[str], last: str = "", replace_folders: bool = False
) -> Iterator[Path]:
    """A hidden folder whose entries move into `folder` if the block ends well.

    The entry named `last` marks a whole result: the old one goes first and the new one comes last.
    """
    folder = Path(folder)
    try:
        stage = Path(tempfile.mkdtemp(prefix=".fewview-partial-", dir=folder))
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Choose another folder."
        ) from None
    try:
        yield stage
        if last:
            (folder / last).unlink(missing_ok=True)
        for entry in sorted(stage.iterdir(), key=lambda entry: entry.name == last):
            if (
                replace_folders and (folder / entry.name).is_dir()
            ):  # The old one goes with the stage.
                (folder / entry.name).replace(stage / f".old-{entry.name}")
            entry.replace(folder / entry.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
