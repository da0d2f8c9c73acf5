"""Solving slabs, here or on Dask's workers."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from fewview.geometry.errors import DataWarning
from fewview.geometry.field_of_view import is_seen

from ..methods.base import Reconstruction
from . import store
from .overview import quietly

_ONE_AT_A_TIME = threading.Lock()  # The budget is a process's, however many threads Dask gives it.


def solve(
    method: Reconstruction, window: tuple[slice, ...], kept: store.Store, number: int
) -> None:
    """Read the rows of one slab, reconstruct it, and write it."""
    if not is_seen(method.geometry, method.projections.grid, method.grid):
        kept.save(number, {}, {"history": [], "converged": True, "expected_mr": 0, "warnings": []})
        return
    with _ONE_AT_A_TIME:
        with quietly():
            method = method(method.projections.update(release=True))  # type: ignore[call-arg]
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as said:
            images = {
                "volume": method.update(),
                "probability": getattr(method, "probability", None),
            }
        record = {name: getattr(method, name) for name in ("history", "converged", "diverged")}
        record["expected_mr"] = method.estimates.get("expected_mr")
        record["warnings"] = store.data_warnings(said)
        kept.save(number, {n: image.update(window) for n, image in images.items() if image}, record)


def alone(client: Any, function: Callable[..., None], *arguments: Any) -> None:
    """Run one step here or on a worker, and wait for it."""
    if client is not None:
        return client.submit(alone, None, function, *arguments, pure=False).result()
    with _ONE_AT_A_TIME:
        return function(*arguments)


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
