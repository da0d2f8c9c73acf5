"""A scan and a grid, as the flags of a command ask for them."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

from fewview.filters import ForwardProjector, ImageReader, open_scan, prepare
from fewview.filters.methods.base import Reconstruction
from fewview.filters.preprocessing.sampling import Placed
from fewview.geometry import Grid
from fewview.geometry.errors import InputError, warn
from fewview.pipeline import Node
from fewview.pipeline.runtime.memory import OVERHEAD, default_budget, in_bytes

from . import methods
from .grids import choose_grid
from .method_flags import SETTINGS
from .options import GRID, PREPARE, SCAN
from .terminal import gathered_warnings


class Job:
    def __init__(self, source: Path, flags: dict[str, Any]) -> None:
        self.source, self.flags = source, flags
        self.memory = in_bytes(flags["memory"]) if flags.get("memory") else default_budget()
        self.room = max(self.memory - OVERHEAD, 10**8)  # for arrays
        with gathered_warnings() as self.warnings:
            self.scan = open_scan(source, **SCAN.given(flags))
            self.prepared = prepare(self.scan, **PREPARE.given(flags))
            self.grid = self._grid(GRID.given(flags))
        self.name = self.scan.name or source.name

    def _grid(self, given: dict[str, Any]) -> Grid:
        # Free poses may enclose no volume of their own.
        whole = "like" in given or {"size", "spacing", "origin"} <= given.keys()
        return choose_grid(Grid(1) if whole else self.prepared.grid, **given)

    def settings_for(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        with gathered_warnings(self.warnings):
            return methods.settings_for(names, SETTINGS.given(self.flags))

    def method(self, name: str, settings: dict[str, Any]) -> Reconstruction:
        """The filter, checked but not run."""
        stack, geometry = self.prepared.projections, self.prepared.geometry
        method = methods.build(name, stack, geometry, self.grid, **settings)
        if self.flags.get("beam_hardening") and "beam_hardening" in method._fields:
            method = method(beam_hardening=0.0)  # It is corrected on the way in.
        if self.scan.posed and "extend" in method._fields:
            method = method(extend=False)  # There is no axis to grow about.
        if (path := self.flags.get("background")) and "background" not in method._fields:
            warn(f"--method {name} has no use for --background.")
        elif path:
            method = method(background=ForwardProjector(ImageReader(path), geometry, stack.grid))
        method.validate()
        return method

    @cached_property
    def truth(self) -> Node | None:
        if (path := self.flags.get("truth")) is None:
            return None
        reader = ImageReader(path)
        if reader.grid.size != self.grid.size:
            raise InputError(
                f"--truth is {reader.grid}, the volume {self.grid}. Add --like {path}."
            )
        return Placed(reader, self.grid)

    @property
    def parameters(self) -> dict[str, Any]:
        """How the projections were made ready, and the grid."""
        center = None if self.scan.posed else self.prepared.center
        found = {"center": center, "pixel_size": self.scan.detector.spacing[0]}
        grid = {name: value for name, value in asdict(self.grid).items() if value}
        return SCAN.given(self.flags) | PREPARE.given(self.flags) | found | grid
