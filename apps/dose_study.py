"""Reconstructions from fewer and fewer views, each scored against a reference."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fewview import filters
from fewview.filters.analysis.finite import check_finite
from fewview.filters.io.formats import itk
from fewview.geometry import ConeBeamGeometry, DataWarning, Grid, InputError
from fewview.geometry.field_of_view import is_displaced
from fewview.pipeline import Image
from fewview.pipeline.pictures import slices

from . import figures, methods
from .grids import middle
from .method_flags import SETTINGS
from .options import PREPARE, SCAN
from .outputs import stamp
from .report import write_study
from .scoring import labels_of
from .terminal import update_with_progress

_COUNTS = (96, 64, 48, 32, 24, 16, 12, 8)
_ROWS = 16
_FORMAT = 1
_INDICES = {"BV/TV": "bv_tv", "BS/BV": "bs_bv", "Tb.Th": "tb_th", "Tb.Sp": "tb_sp", "Tb.N": "tb_n"}


class Study:
    def __init__(self, source: Path, flags: dict[str, Any]) -> None:
        self.source, self._flags, name = source, flags, flags["method"]
        self._settings = methods.settings_for([name], SETTINGS.given(flags))[name]
        is_stack = flags["geometry"] or flags["angles"]
        simulated = flags["volume"] or (source.name.lower().endswith(itk.ENDINGS) and not is_stack)
        self._scan: tuple[Image, ConeBeamGeometry] | None = None
        make_reference = self._from_volume if simulated else self._from_scan
        self.reference, self.description = make_reference(source)
        if not self.reference.array.any():
            raise InputError(f"These rows of {source} show no object. Choose others with --rows.")
        self._mask = filters.SampleMask(self.reference).update()
        self.indices = filters.Morphometry(self.reference, self._mask).update()

    def counts(self, given: tuple[int, ...] | None) -> list[int]:
        """From many to few. A scan's own reference says nothing of counts near its own."""
        most = len(self._scan[1]) if self._scan else np.inf
        counts = sorted(set(given or (n for n in _COUNTS if n <= most / 2)), reverse=True)
        if not counts or counts[0] > most:
            raise InputError(f"The scan has {most} views. Give --views with smaller counts.")
        return counts

    def row(self, views: int) -> dict[str, Any]:
        name, grid = self._flags["method"], self.reference.grid
        method = methods.build(name, *self._views(views), grid, **self._settings)
        # Too few views are the point here.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            volume = update_with_progress(method)
            labels = methods.segment(volume, method.thresholds, self._flags["levels"]).update()
        found = filters.Morphometry(labels, self._mask).update()
        row = {"views": views, "method": getattr(method, "method", name)}
        row["MR (%)"] = filters.misclassification_rate(labels, self.reference)
        for title, index in _INDICES.items():
            value, expected = getattr(found, index), getattr(self.indices, index)
            defined = expected and value is not None
            row[f"{title} error (%)"] = 100 * (value / expected - 1) if defined else None
        return row

    def _from_scan(self, source: Path) -> tuple[Image, str]:
        scan = filters.open_scan(source, **SCAN.given(self._flags))
        options = PREPARE.given(self._flags)
        options.setdefault("rows", middle(scan.frames.shape[1], _ROWS * options.get("bin", 1)))
        ready = filters.prepare(scan, **options)
        self._scan = update_with_progress(ready.projections), ready.geometry
        full = filters.FDK(*self._scan, ready.grid, hann=1.0)
        return filters.GlobalThreshold(full).update(), f"FDK of all {len(ready.geometry)} views"

    def _from_volume(self, source: Path) -> tuple[Image, str]:
        reader = filters.ImageReader(source)
        volume = reader.update(np.s_[:, self._flags["rows"] or middle(reader.grid.size[1], _ROWS)])
        check_finite(volume, str(source))
        labels = Image(labels_of(volume).update().array > 0, grid=Grid(volume.size, volume.spacing))
        return labels, f"the volume, projected with {self._flags['noise']:g}% noise"

    def _views(self, count: int) -> tuple[Image, ConeBeamGeometry]:
        if self._scan:
            stack, geometry = self._scan
            displaced = is_displaced(geometry, stack.grid)
            chosen = filters.spread_views(geometry, count, displaced=displaced)
            return filters.SelectViews(stack, tuple(chosen)).update(), geometry[chosen]
        geometry, grid = ConeBeamGeometry.parallel(count), self.reference.grid
        detector = geometry.default_detector(grid)
        clean = filters.ForwardProjector(self.reference, geometry, detector).update()
        # The first view is the same at every count, and so then is the noise.
        sigma = self._flags["noise"] / 100 * float(clean.array[0].max())
        return filters.GaussianNoise(clean, sigma, seed=self._flags["seed"] or 0).update(), geometry


def fewest_views(rows: list[dict[str, Any]], within: float) -> int | None:
    """The least count that passes, as all larger ones do."""
    fewest = None
    for row in rows:
        errors = row["BV/TV error (%)"], row["Tb.Th error (%)"]
        if not all(error is not None and abs(error) <= within for error in errors):
            break
        fewest = row["views"]
    return fewest


def write_findings(
    folder: Path, study: Study, rows: list[dict[str, Any]], within: float, warned: list[str]
) -> str:
    """Returns the answer, as a sentence."""
    fewest = fewest_views(rows, within)
    verdict = f"{fewest} views keep" if fewest else f"Even {rows[0]['views']} views do not keep"
    answer = f"{verdict} BV/TV and Tb.Th within {within:g}% of the reference."
    found = {"reference": study.description, "within_percent": within, "fewest_views": fewest}
    write_study(
        folder / "dose",
        stamp(study.source, _FORMAT) | found | {"warnings": warned, "rows": rows},
        rows,
        title=f"How few views for {study.source.absolute().name}?",
        summary={"fewest views": fewest, "reference": study.description},
        note=answer,
        pictures={
            "Errors against the number of views": figures.dose_curves(rows, within),
            "The reference": slices(study.reference),
        },
        tables={"Morphometry of the reference": study.indices.table()},
    )
    return answer
