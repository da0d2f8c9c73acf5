"""An earlier result as a source of settings: what its user gave, and what its run estimated."""

import difflib
import glob
import inspect
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fewview.geometry import ConeBeamGeometry, Grid, InputError

from ..calibration.record import Calibration
from ..io.opening import open_scan
from ..preprocessing.prepare import prepare
from .keywords import FILES, LABELLING
from .settings import method_class, settable

DESCRIBING, CORRECTING = (tuple(inspect.signature(f).parameters)[1:] for f in (open_scan, prepare))
GRID = "size", "spacing", "origin"
KEYWORDS = (*DESCRIBING, *CORRECTING, *GRID, *LABELLING, "background")
FOUND_IN_THE_SCAN = "center", "tilt", "direction", "pixel_size"  # unless they were given
_CALIBRATED = tuple(Calibration.__dataclass_fields__)
_OUTCOMES = "thresholds", "chains", "active_voxels", "beta"  # They follow from the rest.


class Earlier:
    """`record` is what result.json holds, `name` what messages call it, and `folder` its place.

    If it is `vouched` for, the user has said that it is of the scan at hand.
    """

    def __init__(
        self,
        record: Mapping[str, Any],
        name: str,
        folder: Path | None = None,
        vouched: bool = False,
    ) -> None:
        self.record, self.name, self.folder, self.vouched = record, name, folder, vouched
        self.method: str = record["requested_method"]
        values = {n: v for n, v in record["parameters"].items() if v is not None}
        provenance = record.get("provenance") or {}
        self.scan: Mapping[str, Any] = provenance.get("scan", {})
        self.calibrated_on: str | None = provenance.get("calibrated_on")  # if on another scan
        # Three names stand for a correction that was asked for, or else for what a method found.
        stored = record.get("calibration") or {}
        found = {"rings"} if not isinstance(values.get("rings"), bool) else set()
        found |= (
            {"beam_hardening"} if isinstance(values.get("beam_hardening"), float | int) else set()
        )
        found |= {"delta_beta"} & stored.keys()
        self.keywords = {n: v for n, v in values.items() if n in KEYWORDS and n not in found}
        self.of_method = {n: v for n, v in values.items() if n not in self.keywords}
        self.calibration = {
            n: v for n, v in {**stored, **self.of_method}.items() if n in _CALIBRATED
        }
        self.calibration.pop("delta_beta", None)  # It is only shown, and each run finds its own.
        Calibration.from_dict(stored)  # to refuse a newer format
        self._refuse_unknown()
        given = provenance.get("given")
        self.given = set(self._evidently_given() if given is None else given)
        if "phase" in self.given:
            self.keywords.setdefault("phase", record["phase"])

    @property
    def digest(self) -> tuple[Any, ...]:
        """All of it that bears on another run."""
        return self.method, self.keywords, self.of_method, sorted(self.given), self.calibration

    def chosen(self, method: str) -> dict[str, Any]:
        """The parameters that were set rather than estimated, as far as `method` has them."""
        kind = method_class(method)
        takes, defaults = {*settable(kind), "levels"}, _defaults(kind)

        def is_chosen(name: str, value: Any) -> bool:
            if name in self.given or not self.is_of(method):
                return name in self.given
            # A default that is given may change the solver, and so does `beta`, which adapts.
            return name != "beta" and defaults.get(name) not in (None, value) and name != "mu"

        values = {n: v for n, v in self.of_method.items() if n in takes and is_chosen(n, v)}
        if isinstance(rule := self.of_method.get("mu_rule"), str) and "mu" in values:
            values["mu"] = rule
        return values

    def estimates(self, method: str) -> dict[str, Any]:
        """The parameters with which `method` has nothing left to estimate."""
        kind, known = method_class(method), self.calibration
        if not self.is_of(method):
            return {}
        if "calibrated" not in kind._fields:
            return {n: v for n, v in known.items() if n in (*settable(kind), "levels")}
        if {"levels", "sigma", "width", "pilot_mu"} <= known.keys() or {
            "mu",
            "box",
        } <= known.keys():
            return {"calibrated": known}
        # Version 0.1 kept no pilot_mu, and knew no faults of a scanner.
        older = {"scanner": "ideal"} if "calibration" not in self.record else {}
        return older | {n: v for n, v in known.items() if n in settable(kind)}

    def effort(self, method: str) -> dict[str, Any]:
        """The counts that the run chose for the size of its problem, such as the field's steps."""
        defaults = _defaults(method_class(method)) if self.is_of(method) else {}
        counts = (n for n in ("iterations", "grids") if n in defaults and defaults[n] is None)
        return {name: self.of_method[name] for name in counts if name in self.of_method}

    def is_of(self, method: str) -> bool:
        return method in (self.method, self.record["method"])

    def located(self, names: Iterable[str], source: Any) -> dict[str, Any]:
        """Those of these keywords that it holds, but for files that are gone and for arrays."""
        values = {name: self.keywords[name] for name in names if name in self.keywords}
        for name, value in list(values.items()):
            if name in FILES or (name == "angles" and isinstance(value, str) and ":" not in value):
                places = (str(base / value) for base in self._bases(source))
                values[name] = next(filter(_exists, places), None)
        return {name: value for name, value in values.items() if value is not None}

    def _bases(self, source: Any) -> list[Path]:
        """Where the run may have been started, as its paths are relative to that."""
        bases = [Path(), *([self.folder.parent, self.folder] if self.folder else [])]
        parts = Path(self.record.get("input", "")).parts
        if parts and isinstance(source, str | Path) and Path(source).parts[-len(parts) :] == parts:
            bases.insert(0, Path(*Path(source).parts[: -len(parts)]))
        return bases

    def _evidently_given(self) -> set[str]:
        """For a result that does not say."""
        given = self.keywords.keys() - {*GRID, *FOUND_IN_THE_SCAN}
        if not (self.vouched or self.record["axis"] or "geometry" in given):
            given |= self.keywords.keys() & {"center"}
        return given | self.of_method.keys() & {"scanner"}

    def _refuse_unknown(self) -> None:
        known = [*KEYWORDS, *_CALIBRATED, *_OUTCOMES, *method_class(self.method)._fields]
        if not method_class(self.method).__module__.startswith("fewview."):
            return  # A plug-in may report what it likes.
        for name in (name for name in self.of_method if name not in known):
            near = difflib.get_close_matches(name, known, 1)
            advice = f"Did you mean {near[0]}?" if near else "Take it out, or name its `method`."
            raise InputError(f"In {self.name}: {self.method} has no parameter {name}. {advice}")


def _defaults(kind: Any) -> dict[str, Any]:
    """As an unconnected filter reads them, and as JSON holds them."""
    values = {name: field.default for name, field in settable(kind).items()}
    with suppress(TypeError):  # It has a parameter with no default.
        bare = kind(geometry=ConeBeamGeometry.parallel(1), grid=Grid(1))
        values |= {name: getattr(bare, name) for name in values}
    values |= {"extend": True} if "extend" in values else {}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def _exists(path: str) -> bool:
    """It may be a pattern, or name a dataset within a file."""
    file = path.partition("::")[0]
    return bool(glob.glob(glob.escape(file)) or glob.glob(file))
