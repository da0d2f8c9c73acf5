"""A reconstruction in slabs, which can be stopped, resumed and shared out."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fewview.geometry import Grid
from fewview.geometry.errors import InputError, warn
from fewview.geometry.files import locked, made, require_disk
from fewview.geometry.text import in_units
from fewview.pipeline import Node
from fewview.pipeline.runtime.memory import available_memory, default_budget, in_bytes

from ..calibration.record import Calibration
from ..methods.base import Reconstruction
from ..model.support import place
from . import store
from .manifest import Progress, manifest_for
from .plan import Planner, Slab
from .workers import in_turn, on_workers


@dataclass(frozen=True)
class SlabResult:
    """Lazy volumes that read the slabs, and what the method would tell after an update."""

    volume: Node
    probability: Node | None
    slabs: tuple[tuple[int, int], ...]  # the slices of each
    redone: tuple[int, ...]  # the slabs that this call computed
    estimates: dict[str, Any]
    thresholds: tuple[float, ...] | None
    method: str | None
    reason: str | None
    history: tuple[dict[str, float], ...]  # of the slab that took longest
    converged: bool
    calibration: Calibration
    diverged: bool = False


def reconstruct_in_slabs(
    method: Reconstruction,
    folder: str | os.PathLike[str],
    memory: str | int | None = None,
    *,
    slices: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: Progress = lambda stage, share: None,
) -> SlabResult:
    """Run `method` in overlapping slabs that each fit `memory`, and keep them in `folder`.

    What the method estimates is found once, on a few rows. A slab keeps at most `slices` slices.
    Called again, it computes only the slabs that are missing; if the projections or a parameter
    have changed it refuses, unless `overwrite` lets it start again. With a Dask `client`, each
    worker reads its own rows and writes its own slabs, and `memory` is that of one worker.
    """
    folder, budget = Path(folder), in_bytes(memory) if memory else default_budget()
    method._check_connected()
    method.validate()
    if connected := method.inputs.keys() & {"initial", "truth"}:
        raise InputError(f"Slabs take no {connected.pop()} volume. Disconnect it.")
    Planner(method, method.grid).slabs(budget, slices)  # Refuse what is hopeless before reading.
    with made(folder), locked(folder):
        manifest = manifest_for(method, folder, budget, slices, overwrite, progress)
        support, kept = Grid(**manifest["support"]), store.Store(folder, manifest)
        slabs = [Slab(*map(tuple, spans)) for spans in manifest["slabs"]]
        missing = [n for n in range(len(slabs)) if not kept.record(n)]
        most = max((Planner(method, support).memory(slabs[n]) for n in missing), default=0)
        # What is free varies, so a resumed run may use the reserve that the default leaves.
        if most > (budget if memory else budget + available_memory() // 5):
            raise InputError(
                f"The slabs in {folder} need {in_units(most)}, and there is {in_units(budget)}. "
                "Raise --memory to resume, or delete that folder to start again."
            )
        require_disk(folder, 8 * method.grid.count * len(missing) // len(slabs))
        settled, reliefs = method(**manifest["settings"]), manifest["reliefs"]
        tasks = [(*_on_slab(settled, slabs[n], support, reliefs[n]), kept, n) for n in missing]
        done = len(slabs) - len(missing)
        for share in in_turn(tasks) if client is None else on_workers(client, tasks):
            progress("slabs", (done + share) / len(slabs))
        return _result(method.grid, support, slabs, missing, manifest, kept)


def _on_slab(
    method: Reconstruction, slab: Slab, support: Grid, relief: float
) -> tuple[Reconstruction, tuple[slice, ...]]:
    """The method on one slab, and the part of its volume that is kept."""
    part = slab.of(method, support)
    changes = {"extend": False, "tolerance": relief * getattr(part, "tolerance", 0)}
    part = part(**{name: value for name, value in changes.items() if name in part._fields})
    return part, slab.window(method.grid, support)


def _result(
    grid: Grid,
    support: Grid,
    slabs: list[Slab],
    redone: list[int],
    manifest: dict[str, Any],
    kept: store.Store,
) -> SlabResult:
    records = [record for n in range(len(slabs)) if (record := kept.record(n))]
    if len(records) < len(slabs):
        raise InputError(f"The workers' slabs are not in {kept.folder}. Choose a shared disk.")
    first = place(grid, support)[1].start
    spans = tuple((slab.kept[0] - first, slab.kept[1] - first) for slab in slabs)
    images = {
        name: store.SlabReader(
            [kept.file(n, f"{name}.npy") for n in range(len(slabs))], spans, grid
        )
        for name in records[0]["bytes"]
    }
    found = manifest["found"]
    if "probability" in images:
        expected = [record["expected_mr"] for record in records]
        found["estimates"]["expected_mr"] = float(
            np.average(expected, weights=np.ptp(spans, axis=1))
        )
    if warned := [n for n, record in enumerate(records) if record["warnings"]]:
        where = f"In {len(warned)} of {len(slabs)} slabs, first at slice {spans[warned[0]][0]}"
        for message in records[warned[0]]["warnings"]:
            warn(f"{where}: {message}")
    return SlabResult(
        images["volume"],
        images.get("probability"),
        spans,
        tuple(redone),
        history=tuple(max((record["history"] for record in records), key=len)),
        calibration=Calibration.of(found["estimates"]),
        converged=all(record["converged"] for record in records),
        **found | {"thresholds": found["thresholds"] and tuple(found["thresholds"])},
    )
