"""The labels of a run: the structure to be measured, and all the phases."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fewview.geometry.errors import warn
from fewview.pipeline import Node
from fewview.pipeline.streaming import PIECE, pieces, sample

from ..segmentation.phases import OneLabel, PhaseLevels, find_phases
from ..segmentation.threshold import MultiThreshold, midpoints, two_means
from .job import Job


@dataclass(frozen=True)
class Labels:
    """`phase` is the one that the segmentation holds; None if it is not of one phase."""

    segmentation: Node
    thresholds: tuple[float, ...] = ()  # those of the segmentation
    found: PhaseLevels | None = None
    phase: int | None = None

    @property
    def is_of_another_phase(self) -> bool:
        """Whether the segmentation holds a phase other than the densest."""
        return bool(self.found and self.phase not in (None, len(self.found.thresholds)))

    def phases(self, volume: Node) -> Node | None:
        """None unless there are more than two."""
        several = self.found and self.found.thresholds[1:] and self.found.thresholds
        return MultiThreshold(volume, several) if several else None

    def table(self, phases: Node, voxels: int) -> dict[str, Any]:
        """What result.json holds of the `phases`, which are read so many voxels at a time."""
        assert self.found
        counts = np.zeros(len(self.found.levels))
        for region in pieces(phases.grid, 0, voxels):
            labels = phases.update(region).array
            counts += [np.count_nonzero(labels == n) for n in range(len(counts))]
        return vars(self.found) | {"volume_fractions": counts / counts.sum()}


def labels_of_run(job: Job, name: str, volume: Node, outcome: Any) -> Labels:
    """`outcome` is the method of that name after its update, or the result of its slabs."""
    phase = job.given.get("phase")
    if (own := getattr(outcome, "segmentation", None)) is not None:
        if phase is not None:
            warn(f"The method {name} makes its own labels, so it has no use for `phase`.")
        return Labels(own)
    levels = job.given.get("levels") or outcome.calibration.levels
    known = midpoints(levels) if "levels" in job.given else outcome.thresholds
    if name == "auto" and not levels:  # Its thresholds were found in the volume.
        known = None
    if known and known[1:]:
        found = PhaseLevels(levels, known) if len(levels or ()) == len(known) + 1 else None
        if phase is not None and not found:
            warn(f"The method {name} does not name its levels, so it has no use for `phase`.")
        if phase is None or not found:
            return Labels(MultiThreshold(volume, known), known, found)
    else:
        found = find_phases(volume, known[0] if known else None)
        found = replace(found, levels=(*found.levels[:-1], levels[-1])) if levels else found
    densest = len(found.thresholds)
    if phase is None and not known and name != "auto":
        return _by_global_threshold(volume, found)
    if phase is not None and phase > densest:
        warn(
            f"There is no `phase` {phase}: the volume holds phases 0 to {densest}. "
            f"The densest, {densest}, is segmented in its place."
        )
    phase = densest if phase is None else min(phase, densest)
    bounds = found.thresholds[max(phase - 1, 0) : phase + 1]
    return Labels(OneLabel(MultiThreshold(volume, bounds), min(phase, 1)), bounds, found, phase)


def _by_global_threshold(volume: Node, found: PhaseLevels) -> Labels:
    threshold, densest = two_means(sample(volume, PIECE).array), len(found.thresholds)
    if densest > 1:
        warn(
            f"The volume holds {densest + 1} phases, but this method's one global threshold parts "
            f"it in two, at {threshold:.3g} /mm. To segment the densest alone, give "
            f"`phase={densest}`, or use the method auto."
        )
    return Labels(MultiThreshold(volume, (threshold,)), (threshold,), found)
