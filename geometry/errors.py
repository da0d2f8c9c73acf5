"""How fewview reports bad or doubtful input."""

import importlib
import os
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
    warnings.warn(message, DataWarning, stacklevel=3)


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
