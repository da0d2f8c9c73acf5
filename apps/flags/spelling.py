"""The one place where the arguments that the library's messages name become flags."""

import re
from collections.abc import Sequence

import click

# `name` or `name=value`, standing as a word of a sentence and not as a part of a path.
_ARGUMENT = r"(?<![^\s(])`(?P<name>\w+)(?:=(?P<value>[^`]+))?`(?=[.,;:)]*(?:\s|$))"


def with_flags(message: str, command: click.Command | None, typed: Sequence[str] = ()) -> str:
    """The message with `pixel_size` as --pixel-size, wherever the command has such a flag.

    `angle_unit="deg"` becomes --angle-unit deg, and `overwrite=True` becomes --overwrite.
    The words that the user `typed` are left as they are.
    """
    options = (p for p in (command.params if command else ()) if isinstance(p, click.Option))
    flags = {option.name: option.opts[0] for option in options}

    def spell(found: re.Match[str]) -> str:
        if found["name"] not in flags:
            return found[0]
        value = "" if found["value"] in (None, "True") else found["value"].strip("\"'")
        return f"{flags[found['name']]} {value}".rstrip()

    return re.sub("|".join([*(re.escape(w) for w in typed if "`" in w), _ARGUMENT]), spell, message)


def spelt(messages: Sequence[str]) -> list[str]:
    """The messages with the flags of the command that is running, for its own files."""
    context = click.get_current_context()
    typed = [str(value) for value in context.params.values()]
    return [with_flags(message, context.command, typed) for message in messages]
