"""Reading `settings`: keywords in a TOML file or a mapping, or an earlier result."""

import difflib
import json
import os
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fewview.geometry.errors import InputError, existing
from fewview.geometry.text import read_text

from .earlier import Earlier
from .keywords import FILES, checked, set_aside_by
from .outputs import RECORD
from .provenance import OF_THE_RUN, names_given
from .registry import DEFAULT_METHOD
from .result import FORMAT_VERSION, Result
from .settings import method_class

# A file that is passed around must not choose where to write, or what to connect to.
_NOT_IN_A_FILE = "output", "overwrite", "scheduler", "settings", "progress", "calibrate_once"


def with_settings(
    stated: dict[str, Any], keywords: Collection[str]
) -> tuple[dict[str, Any], Earlier | None]:
    """The `stated` keywords, with those of their `settings` behind them; and any earlier result.

    `keywords` are the names that `reconstruct` has. Other parameters are under "set".
    """
    stated = dict(stated)
    settings, earlier = stated.pop("settings", None), None
    if isinstance(settings, Earlier):
        return stated, settings
    if isinstance(settings, Result):
        return stated, Earlier(settings._record, "the earlier result")
    if isinstance(settings, str | os.PathLike):
        path = existing(Path(settings) / RECORD if Path(settings).is_dir() else settings)
        text = read_text(path)
        if text.lstrip().startswith("{"):
            return stated, _result(path, text)
        behind = _keywords(_toml(path, text), str(path), keywords, stated)
        stated = _merged(_beside_file(behind, path.parent), stated)
    elif isinstance(settings, Mapping):
        stated = _merged(_keywords(settings, "`settings`", keywords, stated), stated)
    elif settings is not None:
        raise InputError("`settings` must be a TOML file, a mapping or an earlier result.")
    if "thresholds" in stated.get("set", ()):  # Only the whole of a result's `parameters` has them.
        kept = {n: stated.pop(n) for n in (*OF_THE_RUN, "like", "truth", "phase") if n in stated}
        method, values = stated.pop("method", DEFAULT_METHOD), stated.pop("set") | stated
        record = {"requested_method": method, "method": method, "parameters": values}
        stated, earlier = kept | {"set": {}}, Earlier(record, "the parameters", vouched=True)
    return stated, earlier


def _merged(behind: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    gone = set_aside_by(stated) | stated.get("set", {}).keys()
    within = {n: v for n, v in behind.get("set", {}).items() if n not in names_given(stated)}
    behind = {name: value for name, value in behind.items() if name not in gone}
    return behind | stated | {"set": within | stated.get("set", {})}


def _result(path: Path, text: str) -> Earlier:
    try:
        record = json.loads(text)
        if (version := record["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} has format version {version}, which needs a newer fewview.")
        return Earlier(record, str(path), path.parent)
    except KeyError as error:
        raise InputError(
            f"{path} lacks {error}. As `settings`, give the {RECORD} of a reconstruction, or TOML."
        ) from None
    except (json.JSONDecodeError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged: {error}. Mend it, or give other `settings`."
        ) from None


def _toml(path: Path, text: str) -> dict[str, Any]:
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not TOML: {error}. Write a setting a line, like views = 20 or "
            'method = "tvbox", with a point in numbers, and / in paths.'
        ) from None
    if not values:
        raise InputError(f"{path} holds no settings. Write one a line, like views = 20.")
    return values


def _keywords(
    values: Mapping[str, Any], source: str, keywords: Collection[str], stated: Mapping[str, Any]
) -> dict[str, Any]:
    """Named as in Python, with the method's own parameters under "set"."""
    named = {str(n).lower().lstrip("-").replace("-", "_"): value for n, value in values.items()}
    if len(named) < len(values):
        raise InputError(f"{source} has a setting twice, in two spellings. Keep one.")
    if refused := [name for name in _NOT_IN_A_FILE if name in named]:
        raise InputError(f"{source} cannot hold {refused[0]}. Give `{refused[0]}` beside it.")
    found = {n: v for n, v in named.items() if n in keywords and v is not None}
    others = {name: value for name, value in named.items() if name not in keywords}
    try:
        methods = {given.get("method", DEFAULT_METHOD) for given in (found, found | dict(stated))}
        known = [*keywords, *(name for m in methods for name in method_class(m)._fields)]
        if "thresholds" not in others:
            checked(found)
            for name in (name for name in others if name not in known):
                raise InputError(_unknown(name, others[name], known, found.get("method")))
    except InputError as error:  # In the file, a keyword is no flag.
        raise InputError(f"In {source}: {str(error).replace('`', '')}") from None
    return found | {"set": {**found.get("set", {}), **others}}


def _unknown(name: str, value: Any, known: list[str], method: str | None) -> str:
    if isinstance(value, Mapping):
        return f"There is no table [{name}]. Put its settings at the top, under no heading."
    if near := difflib.get_close_matches(name, known, 1):
        return f"There is no setting {name}. Did you mean {near[0]}?"
    return (
        f"There is no setting {name}. The settings are the keywords of reconstruct and the "
        f"parameters of the method, {method or DEFAULT_METHOD}."
    )


def _beside_file(keywords: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A path in a file starts from that file's folder."""
    paths = {name: value for name, value in keywords.items() if name in FILES}
    if isinstance(angles := keywords.get("angles"), str) and ":" not in angles:
        paths["angles"] = angles
    return keywords | {n: str(folder / v) for n, v in paths.items() if isinstance(v, str)}
