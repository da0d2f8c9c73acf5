"""What a result keeps of its scan and its keywords, so that it can be made again."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..io.scan import Scan

# These keywords say where and how a run takes place, and do not change what it finds.
OF_THE_RUN = frozenset({"output", "overwrite", "format", "progress", "settings", "calibrate_once"})
OF_THE_RUN |= {"memory", "slab", "workers", "scheduler"}


def scan_digest(scan: Scan, views: Sequence[int], rows: slice) -> str | None:
    """Of a few lines among those that a run reads; None if the scan lacks them.

    Results keep it, so what goes into it must never change.
    """
    count, height, width = scan.frames.shape
    kept = range(height)[rows]
    if not kept or max(views) >= count:
        return None
    digest, row = hashlib.sha256(repr((count, height, width)).encode()), kept[len(kept) // 2]
    some = sorted({views[0], views[len(views) // 2], views[-1]})
    for line in scan.frames.read(some, slice(row, row + 1), slice(0, width)):
        digest.update(np.ascontiguousarray(line, "<f4").data)
    return digest.hexdigest()[:32]


def names_given(keywords: Mapping[str, Any]) -> set[str]:
    """Those of the keywords and of `set` that bear on the result."""
    within = (name.replace("-", "_").rpartition(".")[2] for name in keywords.get("set", ()))
    return {*keywords, *within} - OF_THE_RUN - {"set", "method", "truth"}
