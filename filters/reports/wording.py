"""How a page words the library's messages, which name Python arguments."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_reword: ContextVar[Callable[[str], str]] = ContextVar("reword", default=str)


@contextmanager
def messages_worded_by(reword: Callable[[str], str]) -> Iterator[None]:
    """Pages that are written within this block pass each message through `reword`."""
    token = _reword.set(reword)
    try:
        yield
    finally:
        _reword.reset(token)


def worded(message: str) -> str:
    return _reword.get()(message)
