"""The whole job as one call."""

import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fewview.geometry import ConeBeamGeometry, Grid, InputError, Poses
from fewview.pipeline import Node

from ..io.scan import Scan
from ..model.scanner import Scanner
from .earlier import Earlier
from .inheritance import Inheritance
from .job import Job
from .keywords import checked, is_unset
from .messages import Progress, shown_if_asked
from .outputs import UNFINISHED, is_unfinished, result_folder
from .registry import DEFAULT_FORMAT, DEFAULT_METHOD
from .result import Result, load
from .run import run
from .settings import refuse_misspelt
from .settings_file import with_settings

PathLike = str | os.PathLike[str]


def reconstruct(
    source: PathLike | Scan | ArrayLike | Node,
    *,
    geometry: PathLike | ConeBeamGeometry | Poses | None = None,
    angles: PathLike | ArrayLike | None = None,
    angle_unit: str | None = None,
    flats: PathLike | ArrayLike | None = None,
    darks: PathLike | ArrayLike | None = None,
    pixel_size: float | None = None,
    energy: float | None = None,
    distance: float | None = None,
    entry: str | None = None,
    sid: float | None = None,
    sdd: float | None = None,
    direction: str | None = None,
    flip: str | Sequence[str] | None = None,
    tilt: float | None = None,
    views: int | None = None,
    skip: Sequence[int] | str | None = None,
    rows: tuple[int | None, int | None] | slice | None = None,
    columns: tuple[int | None, int | None] | slice | None = None,
    bin: int | None = None,
    center: float | None = None,
    zingers: float | None = None,
    rings: bool = False,
    delta_beta: float | None = None,
    beam_hardening: float | Sequence[float] | None = None,
    trust: bool = False,
    size: int | Sequence[int] | None = None,
    spacing: float | Sequence[float] | None = None,
    origin: float | Sequence[float] | None = None,
    like: PathLike | Node | Grid | None = None,
    method: str = DEFAULT_METHOD,
    levels: Sequence[float] | None = None,
    phase: int | None = None,
    threshold: float | None = None,
    drop_fragments: int | str | None = None,
    region: str | None = None,
    sigma: float | None = None,
    width: float | Sequence[float] | None = None,
    scanner: str | Mapping[str, Any] | Scanner | None = None,
    mu: float | str | None = None,
    box: tuple[float, float] | None = None,
    potential: str | None = None,
    smoothness: float | None = None,
    sparsity: float | None = None,
    beta: float | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    hann: float | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    settings: PathLike | Mapping[str, Any] | Result | None = None,
    calibrate_once: bool = False,
    background: PathLike | Node | None = None,
    truth: PathLike | Node | ArrayLike | None = None,
    output: PathLike | None = None,
    format: str = DEFAULT_FORMAT,
    overwrite: bool = False,
    memory: str | int | None = None,
    slab: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | Progress | None = None,
    **parameters: Any,
) -> Result:
    """Correct a scan, reconstruct it, segment the volume and measure its structure.

    This is what `fewview reconstruct` runs, and each of its flags is a keyword. What is not given
    is read from the scan or estimated from the data.

    Parameters
    ----------
    source : path, Scan, array or Image
        A file or folder that `open_scan` reads, or the Scan that it gave. Or an array
        [view, row, column] with the top row first, or a sinogram [view, column], of counts or of
        line integrals, with `angles`. Or an Image of line integrals, with `geometry`.
    geometry : path, ConeBeamGeometry or Poses, optional
        RTK's XML, or poses as CSV or JSON. A float stack without flats is then line integrals,
        placed as RTK places it: its first row is the lowest.
    angles : array or path, optional
        The angle of each view, a file of them, or "START:STOP" with the stop left out.
    angle_unit : {"deg", "rad"}, optional
        The unit of the angles. By default it is degrees, unless they look like radians.
    flats, darks : array or path, optional
        Images of the open beam and without a beam, in counts: [frame, row, column] or one frame;
        or a file, a folder or a pattern.
    pixel_size : float, optional
        The pixel in mm: at the sample, or in a cone beam at the detector. If the scan has none
        either, 1 mm is taken, with a warning.
    energy : float, optional
        The energy in keV, for `delta_beta`.
    distance : float, optional
        The propagation distance in mm, for `delta_beta`.
    entry : str, optional
        Which scan of a file that holds several.
    sid, sdd : float, optional
        A cone beam's distances from the source to the axis and to the detector, in mm.
    direction : {"cw", "ccw"}, optional
        Whether the sample turned clockwise or anticlockwise, as seen from above.
    flip : {"rows", "columns", "diagonal"} or a sequence of them, optional
        Reverse the rows or the columns of the frames, or exchange them.
    tilt : float, optional
        By how many degrees the top of the axis leans to the right in a view.
    views : int, optional
        Keep so many views, evenly spread over the directions.
    skip : sequence of int or str, optional
        Leave out these views, counted from 0. As text they are like "5,6,20:30".
    rows, columns : (int, int) or slice, optional
        Keep these pixels of the source, counted from 0 and with the stop left out.
    bin : int, optional
        Average `bin` × `bin` pixels.
    center : float, optional
        The column of the source on which the axis falls, from 0 and before any crop or binning.
    zingers : float, optional
        Remove spikes whose transmission is this far above their neighbours', such as 0.2.
    rings : bool
        Whether to remove the stripes that become rings.
    delta_beta : float, optional
        Retrieve the phase by Paganin's method, with this ratio δ/β.
    beam_hardening : float or (float, float), optional
        The a, or a and b, that correct each line integral p to p + a p² + b p³.
    trust : bool
        Whether to take the scan as it is described, without checking it against its data.
    size : int or (int, int, int), optional
        The voxels along x, y and z; y is the axis of rotation. By default, what the detector sees.
    spacing : float or (float, float, float), optional
        The voxel size in mm. By default, the pixel divided by the magnification.
    origin : (float, float, float), optional
        The centre of the first voxel, in mm. By default the volume is centred.
    like : path, Image or Grid, optional
        Take the grid from this volume.
    method : str
        One of those that `fewview methods` lists, such as "field", "tvbox" or "fdk". "auto" takes
        "field" if the data bear out two phases, and otherwise "tvbox".
    levels : sequence of float, optional
        The attenuation of each phase, per mm, rising. The segmentation is cut midway between them.
    phase : int, optional
        Segment and measure this phase, counted from 0 for the least dense. By default "auto" takes
        the densest. If the volume holds fewer phases, the densest is taken, with a warning.
    threshold : float, optional
        Segment what lies above this attenuation, per mm, in place of a phase.
    drop_fragments : int or "all", optional
        Drop the segmentation's loose pieces of fewer voxels than this, or all but the largest.
    region : str, optional
        Measure in "box:X,Y,Z" or "cylinder:DIAMETER,HEIGHT", in mm, and not in the whole sample.
        It lies in the middle of the volume, unless "@X,Y,Z" follows.
    sigma : float, optional
        The standard deviation of the noise on a line integral.
    width : float or (float, float, float), optional
        The width of the random field's smoothing, in mm.
    scanner : str, mapping or Scanner, optional
        The scanner's faults: "auto", "ideal", or terms of `Scanner` such as {"blur": 0.8,
        "shifts": "auto", "rings": "off"}. "auto" and "field" estimate those that are not named.
    mu : float or str, optional
        The weight of the data against total variation, per mm; or a rule of `EstimateMu`.
    box : (float, float), optional
        The least and the greatest attenuation, per mm.
    potential : {"huber", "charbonnier", "hyperbolic", "tikhonov"}, optional
        The potential of "artur".
    smoothness, sparsity : float, optional
        The weights λ of "artur", "ssu" and "multigrid", and μ of the last two; see `ARTUR` and
        `SparseMultigrid` for their costs.
    beta : float, optional
        ADMM's penalty, in mm, which sets only the speed. By default it adapts.
    iterations : int, optional
        Stop after so many iterations at the latest.
    tolerance : float, optional
        Stop when an iteration changes the volume by this fraction or less.
    hann : float, optional
        FDK's Hann window ends at this fraction of the Nyquist frequency.
    seed : int, optional
        Seeds what is random. It is 0 by default, so a run can be repeated to the last bit.
    set : mapping, optional
        Parameters of the method by name, as values or as text. Only one whose name is also a
        keyword here, such as the field's own `beam_hardening`, has to be given this way.
    settings : path, mapping or Result, optional
        A TOML file or a mapping of these keywords; or an earlier result, its folder or its
        result.json, whose values are then used and not estimated. What belongs to one scan, such
        as `center`, is taken from a result only for that same scan. Keywords given here win.
    calibrate_once : bool
        Whether `reconstruct_batch` calibrates on its first scan only. One scan is not affected.
    background : path or Image, optional
        For "ssu" and "multigrid": the flawless part, in attenuation per mm.
    truth : path, Image or array, optional
        Score the result against this volume of the same size.
    output : path, optional
        Save the result in this folder. It also keeps the finished slabs of a run that stops, and
        the same call then resumes. Without it, any slabs go into a temporary folder (TMPDIR),
        which lasts as long as the result's images.
    format : {"mha", "nrrd", "nifti", "tiff", "hdf5", "zarr"}
        The format in which the volumes are saved.
    overwrite : bool
        Whether to replace an earlier result, or an unfinished run of another problem, in `output`.
    memory : str or int, optional
        The most to use, such as "2GB" or in bytes; by default, most of what is free. What does
        not fit is done in slabs.
    slab : int, optional
        Work in slabs of at most so many slices.
    workers : int, optional
        Share the slabs and the memory among so many local Dask processes. A script must then make
        this call under `if __name__ == "__main__":`.
    scheduler : str, optional
        Share the slabs on the Dask cluster at this address. Its workers must see the source and
        `output`, and `memory` is that of one worker.
    progress : bool or callable, optional
        True shows the progress of the whole run and the time left: as a bar in a terminal or a
        notebook, and as plain lines in a log. A function is called as `progress(step, fraction)`,
        with a text such as "TVBoxADMM, iteration 12" and the fraction of that step which is done.
    **parameters
        Any other parameter or input of the method's filter, such as `relaxation=0.5`. An array of
        `ray_weights` is laid out as the source, and `views`, `rows` and `columns` select from it.
        With `bin`, it has a value for each binned pixel.

    Returns
    -------
    Result
        The volume, its segmentation, and what was estimated and measured.

    Raises
    ------
    InputError
        For a keyword or a value that cannot be used, before the reconstruction starts.

    Warns
    -----
    DataWarning
        For each guess or repair, and for a keyword that the method has no use for. The result's
        `warnings` keep them too.

    Examples
    --------
    The sinogram of a disc, 10 mm in radius and of 0.05 per mm:

    >>> import numpy as np
    >>> import fewview
    >>> chords = 2 * np.sqrt(np.maximum(10**2 - np.arange(-15.5, 16) ** 2, 0))
    >>> sinogram, angles = np.tile(0.05 * chords, (30, 1)), np.arange(30) * 6
    >>> result = fewview.reconstruct(sinogram, angles=angles, pixel_size=1, method="fdk")
    >>> result.volume.size, round(float(result.volume.array[16, 0, 16]), 2)
    ((32, 1, 32), 0.05)
    >>> int(result.segmentation.array[16, 0].sum())  # the diameter, in voxels
    20
    """
    keywords = {n: v for n, v in locals().items() if n not in ("source", "parameters")}
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        raise InputError("This takes one scan. Give several to reconstruct_batch.")
    stated, earlier = with_all_settings(keywords | parameters)
    with shown_if_asked(stated):
        return reconstruct_with(source, stated, earlier)


def with_all_settings(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], Earlier | None]:
    """Those that are stated, here or in `settings`, checked; and the earlier result, if any."""
    names = inspect.signature(reconstruct).parameters.keys() - {"source", "parameters"}
    stated = {n: v for n, v in keywords.items() if n in names and not is_unset(n, v)}
    parameters = {name: value for name, value in keywords.items() if name not in names}
    stated["set"] = {**checked({"set": stated.get("set", {})})["set"], **parameters}
    stated, earlier = with_settings(stated, names)
    method = stated.get("method", earlier.method if earlier else DEFAULT_METHOD)
    refuse_misspelt(parameters.keys() & stated["set"].keys(), method, names)
    if checked(stated).keys() >= {"scheduler", "workers"}:
        raise InputError("Give either `workers` or `scheduler`.")
    if stated.get("scheduler") and "output" not in stated:
        raise InputError("`scheduler` needs an `output` that its workers see.")
    return stated, earlier


def reconstruct_with(source: Any, stated: dict[str, Any], earlier: Earlier | None) -> Result:
    """`stated` and `earlier` are what `with_all_settings` gave."""

    def run_on(stage: Path | None) -> Result:
        inheritance = Inheritance(earlier, source, stated) if earlier else None
        given = checked(inheritance.keywords if inheritance else stated)
        method = given.setdefault("method", str(DEFAULT_METHOD))
        return run(Job(source, [method], given, inheritance), method, stage)

    if "output" not in stated:
        return run_on(None)
    folder, overwrite = Path(stated["output"]), stated.get("overwrite", False)
    try:
        with result_folder(folder, overwrite) as stage:
            result = run_on(stage)
    except BaseException as error:
        if is_unfinished(folder) and not isinstance(error, InputError):
            error.add_note(
                f"Finished slabs are kept in {folder / UNFINISHED}; run again to resume."
            )
        raise
    return load(folder) if result.slabs else result  # The slabs that it read are gone.
