"""Segmenting and measuring a finished volume again, without solving again."""

import os
from collections.abc import Mapping
from typing import Any

from fewview.geometry import InputError
from fewview.pipeline import Image
from fewview.pipeline.runtime.memory import default_budget
from fewview.pipeline.streaming import PIECE

from ..reports.tables import plain
from ..segmentation.phases import PhaseLevels, find_phases
from ..segmentation.threshold import midpoints
from .job import room_within
from .keywords import LABELLING, checked
from .labelling import ABOUT_LABELS, Labels, check_labelling, check_labelling_on, edited, one_phase
from .measurement import ABOUT_THE_REGION, morphometry_of
from .messages import recorded_warnings
from .outputs import refuse_unfinished, result_folder, stamp
from .result import FORMAT_VERSION, Result, check_destination, load, piece_within
from .stored import StoredImage


def segment(
    result: Result | str | os.PathLike[str],
    *,
    threshold: float | None = None,
    phase: int | None = None,
    drop_fragments: int | str | None = None,
    region: str | None = None,
    output: str | os.PathLike[str] | None = None,
    format: str | None = None,
    overwrite: bool = False,
    memory: str | int | None = None,
) -> Result:
    """Segment and measure the volume of a result again, as `fewview segment` does.

    Parameters
    ----------
    result : Result or path
        A reconstruction, or its folder. It stays as it is.
    threshold : float, optional
        Segment what lies above this attenuation, per mm.
    phase : int, optional
        Segment this phase, counted from 0 for the least dense. With neither this nor a
        `threshold`, the result's own segmentation is taken.
    drop_fragments : int or "all", optional
        Drop the loose pieces of fewer voxels than this, or all but the largest piece.
    region : str, optional
        Measure in "box:X,Y,Z" or "cylinder:DIAMETER,HEIGHT", in mm. It lies in the middle of the
        volume, unless "@X,Y,Z" follows. By default it is the region of `result`.
    output : path, optional
        Save the new result in this folder.
    format : {"mha", "nrrd", "nifti", "tiff", "hdf5", "zarr"}, optional
        Of the volumes. By default it is that of `result`.
    overwrite : bool
        Whether to replace a result in `output`.
    memory : str or int, optional
        The most to use, such as "2GB" or in bytes; by default, most of what is free.

    Returns
    -------
    Result
        The same volume, with the new segmentation and its morphometry. If the segmentation is
        another one, there is no `probability`, `expected_mr`, `scores` or `objects`.
    """
    given = checked({name: value for name, value in locals().items() if name != "result"})
    earlier = result if isinstance(result, Result) else load(result)
    if not given.keys() & LABELLING:
        raise InputError("Say what to change: `threshold`, `phase`, `drop_fragments` or `region`.")
    check_labelling(given)
    room, format = room_within(given.get("memory") or default_budget()), format or earlier._format
    if output is None:
        return _segmented(earlier, given, room, format)
    if not overwrite:
        refuse_unfinished(given["output"])
    with result_folder(given["output"], overwrite) as stage:
        check_destination(stage, format, earlier.volume.grid.count)
        _segmented(earlier, given, room, format)._write(stage, format, piece_within(room))
    return load(output)


def _segmented(earlier: Result, given: dict[str, Any], room: int, format: str) -> Result:
    record, volume = dict(earlier._record), earlier.volume
    chosen = {name: given[name] for name in LABELLING if name in given}
    is_cut_anew = bool(chosen.keys() & {"threshold", "phase"})
    stale = {"threshold", "phase", "drop_fragments"} if is_cut_anew else set()
    parameters = {n: v for n, v in record["parameters"].items() if n not in stale}
    about = (*ABOUT_THE_REGION, *(ABOUT_LABELS if is_cut_anew else ()))
    with recorded_warnings([w for w in record["warnings"] if not w.startswith(about)]) as warnings:
        check_labelling_on(volume.grid, given, room)
        labels = edited(_first_labels(earlier, given), volume, given)
        images: dict[str, Image] = dict(earlier._images)
        if labels.segmentation is not earlier.segmentation:
            found = labels.segmentation
            images["segmentation"] = found if isinstance(found, Image) else StoredImage(found)  # type: ignore[arg-type]
            images.pop("errors", None)
            record |= {"scores": None, "objects": None}
        if not labels.is_as_sampled:
            images.pop("probability", None)
            record["expected_mr"] = None
        if not earlier.phase_table and (phases := labels.phases(volume)) is not None:
            images["phases"] = StoredImage(phases)  # type: ignore[arg-type]
            record["phase_table"] = labels.table(phases, PIECE)
        parameters |= _with_earlier_drop(chosen, parameters) | {"thresholds": labels.thresholds}
        record["morphometry"] = morphometry_of(
            labels, images.get("probability"), parameters.get("region"), room
        )
    if provenance := record.get("provenance"):
        names = sorted({*provenance["given"]} - stale | chosen.keys())
        record["provenance"] = provenance | {"given": names}
    record |= {"parameters": parameters, "phase": labels.phase, "warnings": warnings}
    result = Result(plain(record | stamp(record["input"], FORMAT_VERSION)), images, format)
    result._evidence = earlier._evidence  # It is of the volume, which is the same.
    return result


def _first_labels(earlier: Result, given: Mapping[str, Any]) -> Labels:
    """Before any threshold is applied, and any fragment dropped."""
    if (phase := given.get("phase")) is None:
        cuts = tuple(earlier.parameters.get("thresholds") or ())
        return Labels(earlier.segmentation, cuts, phase=earlier.phase)
    levels = earlier.calibration.levels or ()
    if table := earlier.phase_table:
        found = PhaseLevels(tuple(table["levels"]), tuple(table["thresholds"]))
    elif len(levels) > 2:
        found = PhaseLevels(levels, midpoints(levels))
    else:
        found = find_phases(earlier.volume, midpoints(levels)[0] if levels else None)
    if phase > (densest := len(found.thresholds)):
        raise InputError(f"The volume holds phases 0 to {densest}. Give one of them as `phase`.")
    return one_phase(earlier.volume, found, phase)


def _with_earlier_drop(chosen: dict[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Fragments that are gone stay gone, so the stricter of two rules describes the result."""
    rules = [v["drop_fragments"] for v in (chosen, parameters) if "drop_fragments" in v]
    return chosen | ({"drop_fragments": "all" if "all" in rules else max(rules)} if rules else {})
