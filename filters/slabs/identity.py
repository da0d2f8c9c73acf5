"""Whether an unfinished run is of the same work, judged by what the user gave."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Filter, Image
from fewview.pipeline.process import Process

from ..methods.base import Reconstruction
from ..model.scanner import Scanner

Identity = dict[str, str]


def identity_of(method: Reconstruction, digest: str) -> Identity:
    """`digest` is that of its projections and their weights."""
    named = {"the projections": digest, "the method": type(method).__name__}
    values = {name: method._values.get(name, value) for name, value in method.parameters.items()}
    values["the detector"] = method.projections.grid.detector
    return named | {name: described(value) for name, value in values.items()}


def at_default(method: Reconstruction, identity: Identity) -> list[str]:
    """The parameters that the user left alone, or that the run did not have."""
    defaults = {name: described(field.default) for name, field in method._fields.items()}
    return [name for name, text in defaults.items() if identity.get(name, text) == text]


def changes(method: Reconstruction, now: Mapping[str, Any], then: Mapping[str, Any]) -> list[str]:
    """The names of what differs between two manifests. A default may change between versions."""
    left_alone = set(now["defaults"]) & {*then["defaults"], *at_default(method, then["identity"])}
    differing = (n for n, text in now["identity"].items() if then["identity"].get(n) != text)
    return [name for name in differing if name not in left_alone]


def _holds_arrays(value: Any) -> bool:
    """The text of a mapping would leave out most of their values."""
    return isinstance(value, Mapping) and any(isinstance(v, np.ndarray) for v in value.values())


def described(value: Any) -> str:
    """Text that differs when the value does. Runs store it, so it must never change."""
    if isinstance(value, ConeBeamGeometry):
        value = np.array([getattr(value, field.name) for field in fields(value)])
    if isinstance(value, Image):
        return described((value.grid, value.array))
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, Grid):
        names = "size", "spacing", "origin", "direction"
        return f"Grid({', '.join(f'{name}={getattr(value, name)}' for name in names)})"
    if isinstance(value, Process):
        # A filter's first input is replaced by its holder. Any other input is data.
        inputs = value._input_names[isinstance(value, Filter) :]
        data = [(name, node.update()) for name, node in value.inputs.items() if name in inputs]
        return f"{type(value).__name__}{described([*value.parameters.items(), *data])}"
    if isinstance(value, Scanner) or _holds_arrays(value):
        return described(sorted((value if isinstance(value, Mapping) else vars(value)).items()))
    if isinstance(value, tuple | list):
        return f"({', '.join(map(described, value))})"
    return getattr(value, "__qualname__", None) or repr(value)
