"""Where results go: checked before the work, and whole or not at all after it."""

import json
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import InputError
from fewview.geometry.files import locked, made, staged


@contextmanager
def output_folder(
    folder: Path, patterns: Sequence[str], overwrite: bool, last: str = ""
) -> Iterator[Path]:
    """A stage whose files replace those that match `patterns`, if the block ends well."""
    with made(folder), locked(folder):
        earlier = [file for pattern in patterns for file in folder.glob(pattern)]
        if earlier and not overwrite:
            raise InputError(f"{earlier[0]} exists. Give --overwrite to replace it, or another -o.")
        for left in folder.glob(".fewview-result-*"):  # by a run that was killed
            shutil.rmtree(left, ignore_errors=True)
        with staged(folder, last, replace_folders=bool(earlier), prefix="result") as stage:
            yield stage
            written = {entry.name for entry in stage.iterdir()}
        for file in (file for file in earlier if file.name not in written):
            shutil.rmtree(file) if file.is_dir() else file.unlink()


@contextmanager
def output_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """The name under which to write what becomes `path`."""
    if path.is_dir() and any(path.iterdir()):
        raise InputError(f"{path} is a folder that is not empty. Choose another -o.")
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists. Give --overwrite to replace it, or another -o.")
    with made(path.parent), staged(path.parent) as stage:
        yield stage / path.name


def stamp(source: Path, format_version: int) -> dict[str, Any]:
    """What each of our JSON files begins with."""
    return {
        "format_version": format_version,
        "fewview_version": version("fewview"),
        "input": source,
    }


def as_json(value: Any) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """The value in JSON's own types, with null for what is not finite."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, slice):
        return [value.start, value.stop]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
