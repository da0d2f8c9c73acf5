"""What a run is of and what its slabs share: taken from an earlier run, or found anew."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import ConeBeamGeometry
from fewview.geometry.errors import DataWarning, InputError, warn
from fewview.geometry.text import in_units
from fewview.pipeline.process import Process
from fewview.pipeline.runtime.memory import OVERHEAD

from ..methods.base import Reconstruction
from . import store
from .overview import Overview
from .plan import Planner, Slab

Progress = Callable[[str, float], object]


def manifest_for(
    method: Reconstruction,
    folder: Path,
    budget: int,
    slices: int | None,
    overwrite: bool,
    progress: Progress,
) -> dict[str, Any]:
    """The earlier run's, if it is of the same problem; else a new one, with the estimates."""
    try:
        earlier = store.read_manifest(folder)
    except InputError:
        if not overwrite:
            raise
        earlier = None
    views, _, columns = method.projections.grid.shape
    band = earlier["band"] if earlier else max((budget - OVERHEAD) // (40 * views * columns), 1)
    overview = Overview.of(method, band, lambda share: progress("reading", min(share, 1)))
    identity = _identity(method, overview)
    if earlier:
        changed = _changed(method, identity, earlier["identity"])
        if not changed:
            for message in earlier["warnings"]:
                warn(message)
            return earlier
        if not overwrite:
            raise InputError(
                f"{folder} holds an unfinished run, and since then {', '.join(changed[:4])} "
                "changed. Undo that to resume it, or give --overwrite to start again."
            )
    slabs = Planner(method, overview.support).slabs(budget, slices)
    progress("estimating", 0.0)
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as said:
        shared = _estimates(overview, budget)
    messages = [str(w.message) for w in said if issubclass(w.category, DataWarning)]
    for message in messages:
        warn(message)
    store.clear(folder)
    content = {"identity": identity, "band": band, "support": asdict(overview.support)}
    content |= {"slabs": [(s.rows, s.solved, s.kept) for s in slabs], "warnings": messages}
    content |= {"reliefs": [_relief(overview, slab) for slab in slabs]}
    return store.write_manifest(folder, content | shared)


def _identity(method: Reconstruction, overview: Overview) -> dict[str, str]:
    identity = {"the projections": overview.digest, "the method": type(method).__name__}
    identity |= {name: _described(value) for name, value in method.parameters.items()}
    return identity | {"the detector": _described(method.projections.grid.detector)}


def _changed(method: Reconstruction, now: dict[str, str], earlier: dict[str, str]) -> list[str]:
    """A parameter that the earlier run did not have must be at its default."""
    then = {name: _described(field.default) for name, field in method._fields.items()} | earlier
    return [name for name, value in now.items() if then.get(name) != value]


def _estimates(overview: Overview, budget: int) -> dict[str, Any]:
    method, settings = overview.method(), {}
    if method.overlap != 0:
        region, grid = overview.sample_region()
        if (needed := method.memory_needed(method.projections.grid.crop(region), grid)) > budget:
            raise InputError(f"The estimates need about {in_units(needed)}. Raise --memory.")
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # Faults were counted.
            sample = overview.sample()
        settings = method.shared_settings(sample, overview.support)
    found = {name: getattr(method, name, None) for name in ("thresholds", "method", "reason")}
    return {"settings": settings, "found": found | {"estimates": method.estimates}}


def _relief(overview: Overview, slab: Slab) -> float:
    """A slab of air would chase its own noise, so its change counts against a full slab's size."""
    first, stop = (max(row - overview.rows.start, 0) for row in slab.rows)
    own = overview.contrasts[first:stop].max(initial=0)
    return float(np.clip(0.5 * overview.contrasts.max() / (own or 1e-30), 1, 100))


def _described(value: Any) -> str:
    """Text that differs when the value does, and is the same in every process."""
    if isinstance(value, ConeBeamGeometry):
        return hashlib.sha256(value._bytes).hexdigest()
    if isinstance(value, Process):
        return f"{type(value).__name__}{_described(tuple(value.parameters.items()))}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_described, value))})"
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    return getattr(value, "__qualname__", None) or repr(value)
