"""Solving slabs, here or on Dask's workers."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from typing import Any

from fewview.geometry.errors import DataWarning
from fewview.geometry.field_of_view import is_seen

from ..methods.base import Reconstruction
from ..simulation.constant import Constant
from . import store

_ONE_AT_A_TIME = threading.Lock()  # The budget is a process's, however many threads Dask gives it.


def solve(
    method: Reconstruction, window: tuple[slice, ...], kept: store.Store, number: int
) -> None:
    """Read the rows of one slab, reconstruct it, and write it."""
    if not is_seen(method.geometry, method.projections.grid, method.grid):
        empty = dict.fromkeys(_outputs(method), Constant(method.grid).update(window))
        kept.save(
            number, empty, {"history": [], "converged": True, "expected_mr": 0, "warnings": []}
        )
        return
    with (
        _ONE_AT_A_TIME,
        warnings.catch_warnings(record=True, action="always", category=DataWarning) as said,
    ):
        method = method(method.projections.update(release=True))  # type: ignore[call-arg]
        said.clear()  # The overview has counted the faults.
        found = method.update(), getattr(method, "probability", None)
        images = dict(zip(_outputs(method), found, strict=False))
        record = {
            "history": method.history,
            "converged": method.converged,
            "expected_mr": method.estimates.get("expected_mr"),
            "warnings": [str(w.message) for w in said if issubclass(w.category, DataWarning)],
        }
        kept.save(number, {n: image.update(window) for n, image in images.items() if image}, record)


def _outputs(method: Reconstruction) -> tuple[str, ...]:
    return ("volume", "probability") if getattr(method, "learnt", None) else ("volume",)


def in_turn(tasks: list[tuple]) -> Iterator[float]:
    for done, task in enumerate(tasks):
        yield done
        solve(*task)
        task[0].projections.release()
    yield len(tasks)


def on_workers(client: Any, tasks: list[tuple]) -> Iterator[float]:
    from distributed import as_completed

    futures = [client.submit(solve, *task, pure=False) for task in tasks]
    try:
        yield 0
        for done, future in enumerate(as_completed(futures), 1):
            future.result()
            yield done
    finally:
        client.cancel(futures)
