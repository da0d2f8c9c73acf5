"""How fewview reports bad or doubtful input."""

import importlib
import itertools
import os
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the way out."""


class MissingFileError(InputError, FileNotFoundError):
    """An input file that is not there."""


class DataWarning(UserWarning):
    """Input that was used, after a repair or a guess that the user should know of."""


def warn(message: str) -> None:
    """Issue a `DataWarning` from the line of the user's program that led here."""
    callers = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe())
    )
    ours = itertools.takewhile(lambda module: module.startswith("fewview."), callers)
    warnings.warn(message, DataWarning, stacklevel=1 + len(list(ours)))


def ignoring_data_warnings() -> warnings.catch_warnings:
    """For a trial, whose warnings come again with the real work."""
    return warnings.catch_warnings(action="ignore", category=DataWarning)


def extra(module: str, name: str) -> Any:
    """Import a library that only one of the extras installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module}. Install it by: pip install "fewview[{name}]"'
        ) from None


def existing(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    if not path.exists():
        raise MissingFileError(f"{path} does not exist. Check the path.")
    return path
