"""What goes wrong in a decoder, as an error that names the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fewview.geometry import InputError


@contextmanager
def naming(
    path: Path | str, action: str, advice: str = "", kinds: Any = Exception
) -> Iterator[None]:
    """Raise "`path` cannot be `action`". Decoders raise many `kinds`, so the default is any."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(f"{path} cannot be {action}: {reason}. {advice}".strip()) from None
