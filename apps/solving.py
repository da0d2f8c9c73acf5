"""Running a job's method: in one piece if that fits, or else in slabs, here or on Dask."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from fewview.filters import reconstruct_in_slabs
from fewview.filters.methods.base import Reconstruction
from fewview.filters.slabs import store
from fewview.filters.slabs.plan import Planner
from fewview.geometry.errors import InputError, extra, warn
from fewview.pipeline import Node
from fewview.pipeline.runtime.memory import OVERHEAD
from fewview.pipeline.runtime.threads import thread_count

from .job import Job
from .terminal import progress_of_stages, update_with_progress

# An object that is wider and taller than the grid can make it so many times as large.
_GROWTH = 5


def solve(job: Job, method: Reconstruction, work: Path, client: Any) -> tuple[Node, Any]:
    """The volume, and what tells how it went: the method itself, or the result of its slabs."""
    flags, stack = job.flags, method.projections.grid
    growth = _GROWTH if getattr(method, "extend", False) else 1
    fits = growth * method.memory_needed(stack, job.grid) + OVERHEAD <= job.memory
    asked = client or flags.get("slab") or (work / store.MANIFEST).exists()
    if method.overlap is None or (fits and not asked):
        Planner(method, job.grid).slabs(job.memory)  # to refuse what does not fit
        if client or flags.get("slab"):
            warn(f"{type(method).__name__} cannot run in slabs, so it runs here in one piece.")
        if (work / store.MANIFEST).exists() and not flags.get("overwrite"):
            raise InputError(f"{work} holds an unfinished run. Give --overwrite, or another -o.")
        if job.truth and "truth" in method._fields and job.truth.update().array.dtype.kind == "f":
            method.truth = job.truth  # type: ignore[attr-defined]
        return update_with_progress(method), method

    workers = max(len(client.nthreads()), 1) if client else 1
    slices = flags.get("slab") or (max(-(-job.grid.size[1] // workers), 16) if client else None)
    with progress_of_stages() as show:
        result = reconstruct_in_slabs(
            method,
            work,
            job.memory // (flags.get("workers") or 1),
            slices=slices,
            client=client,
            overwrite=bool(flags.get("overwrite")),
            progress=show,
        )
    return result.volume, result


@contextmanager
def slabs_until_done(work: Path) -> Iterator[None]:
    """Slabs outlive a failure, and go once the result stands."""
    try:
        yield
    except BaseException as error:
        if (work / store.MANIFEST).exists() and not isinstance(error, InputError):
            click.echo(f"Finished slabs are kept in {work}; the same command resumes.", err=True)
        raise
    else:
        store.clear(work)
    finally:
        with suppress(OSError):
            work.rmdir()


@contextmanager
def dask_client(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    if workers and scheduler:
        raise InputError("Give either --workers or --scheduler.")
    if not (workers or scheduler):
        yield None
        return
    distributed = extra("distributed", "cluster")
    if scheduler:
        try:
            client = distributed.Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {scheduler}: {error}.") from None
        with client:
            if not client.nthreads():
                click.echo(f"{scheduler} has no worker yet; slabs will wait for one.", err=True)
            yield client
        return
    with local_cluster(workers or 1) as cluster, distributed.Client(cluster) as client:
        yield client


def local_cluster(workers: int) -> Any:
    """On loopback alone. The plan bounds the memory, so Dask need not pause or kill for it."""
    return extra("distributed", "cluster").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.ERROR,
        env={"NUMBA_NUM_THREADS": str(max(thread_count() // workers, 1))},
    )
