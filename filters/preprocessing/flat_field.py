"""From counts to transmission, and from transmission to line integrals."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from fewview.geometry import Grid, InputError, Region
from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.runtime import layout
from fewview.pipeline.runtime.threads import in_threads, kernel

from .batches import report_faults
from .repair import ALL

Numbers = Sequence[float] | np.ndarray

# Phase contrast brightens edges a few times at most; beyond this the pixel is faulty.
MAX_TRANSMISSION = 10.0
_AIR_ROWS = 9  # averaged: empirical, to follow the beam's vertical profile but not its noise
_EDGE_PARTS = 40  # An edge is one such part of the width: empirical, to stay clear of the sample.


class FlatFieldCorrection(Filter):
    """Turn counts into transmission, T = (counts - dark) / (flat - dark).

    `update()` gives T, with 0 for unusable pixels, which `RepairPixels` fills in.

    Parameters
    ----------
    counts : Image or Filter
        The projections [view, v, u], in counts.
    flats : Image or Filter
        Frames of the open beam, in counts, each from another time. They are interpolated
        linearly for each view.
    dark : Image or Filter, optional
        Frames without the beam, in counts. Their mean is subtracted.
    positions, flat_positions : sequence of float, optional
        The place of each view and of each flat in the order of acquisition, counted in frames.
        By default the flats are spread evenly from the first view to the last.
    beam, flat_beam : sequence of float, optional
        The ring current or the exposure time of each view and of each flat, in any one unit. T
        is divided by their ratio where both are above 0.
    saturation : float, optional
        The count from which a pixel is unusable, unless it is saturated in the flat too.

    Examples
    --------
    >>> from fewview.filters import FlatFieldCorrection
    >>> from fewview.pipeline import Image
    >>> counts, flat, dark = Image([[600, 350]]), Image([[1100, 1100]]), Image([[100, 100]])
    >>> FlatFieldCorrection(counts, flat, dark).update().array.tolist()
    [[[0.5, 0.25]]]
    """

    counts: Input = Input(stack=True)
    flats: Input = Input()
    dark: Input = Input(default=None, optional=True)
    positions: Parameter[Numbers | None] = Parameter(default=None, kw_only=True)
    flat_positions: Parameter[Numbers | None] = Parameter(default=None, kw_only=True)
    beam: Parameter[Numbers | None] = Parameter(default=None, kw_only=True)
    flat_beam: Parameter[Numbers | None] = Parameter(default=None, kw_only=True)
    saturation: Parameter[float | None] = Parameter(
        default=None, check=checks.positive, kw_only=True
    )
    skips_views = True

    def validate(self) -> None:
        stack, flats = self.counts.grid, self.flats.grid.size[2]
        for name, node in self.inputs.items():
            if (size := node.grid.size[:2]) != stack.size[:2]:
                raise InputError(f"{name} has {size} pixels, the counts {stack.size[:2]}.")
        for name in ("positions", "beam", "flat_positions", "flat_beam"):
            count, values = flats if "flat" in name else stack.size[2], getattr(self, name)
            if values is not None and len(values) != count:
                raise InputError(f"{name} has {len(values)} values for {count} frames.")

    def output_grid(self) -> Grid:
        return self.counts.grid

    def input_region(self, name: str, region: Region) -> Region:
        frames = self.inputs[name].grid.size[2]
        return region if name == "counts" else region.with_axis(0, range(frames))

    def compute(
        self, counts: Image, flats: Image, dark: Image | None, region: Region
    ) -> np.ndarray:
        frames, whites = (layout.floats(i.array).reshape(len(i.array), -1) for i in (counts, flats))
        black = np.zeros(frames.shape[1], np.float32)
        if dark is not None:
            black[:] = layout.floats(dark.array).reshape(len(dark.array), -1).mean(axis=0)
        views, places = list(region.axes[0]), self._places_among_flats(len(whites))
        gains, saturation = self._gains(views, places), np.float32(self.saturation or np.inf)
        result = layout.empty(counts.shape)
        out = layout.flat(result).reshape(frames.shape)
        arguments = frames, whites, black, places[views], gains, saturation, out
        in_threads(lambda a, b: _transmission(*arguments, a, b), len(frames), frames.size)
        return result

    def _places_among_flats(self, flats: int) -> np.ndarray:
        views = self.counts.grid.size[2]
        if self.flat_positions is None:
            return np.linspace(0, flats - 1, views)
        positions = np.arange(views) if self.positions is None else self.positions
        return np.asarray(np.interp(positions, self.flat_positions, np.arange(flats)))

    def _gains(self, views: list[int], places: np.ndarray) -> np.ndarray:
        if self.beam is None or self.flat_beam is None or not all(c > 0 for c in self.flat_beam):
            return np.ones(len(views))
        expected = np.interp(places[views], np.arange(len(self.flat_beam)), self.flat_beam)
        actual = np.array([self.beam[view] for view in views], float)
        return expected / np.where(actual > 0, actual, expected)


@kernel
def _transmission(
    frames: np.ndarray,
    flats: np.ndarray,
    dark: np.ndarray,
    places: np.ndarray,
    gains: np.ndarray,
    saturation: np.float32,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for view in range(start, stop):
        first = int(places[view])
        before, after = flats[first], flats[min(first + 1, len(flats) - 1)]
        weight, gain = np.float32(places[view] - first), np.float32(gains[view])
        counts, result = frames[view], out[view]
        for i in range(len(counts)):
            flat = before[i] + weight * (after[i] - before[i])
            value = gain * (counts[i] - dark[i]) / (flat - dark[i])
            blinded = (counts[i] >= saturation) & (flat < saturation)
            usable = (flat > dark[i]) & (value > 0) & (value < np.float32(MAX_TRANSMISSION))
            result[i] = value if usable & (not blinded) else np.float32(0)


class OpenBeamCorrection(Filter):
    """Turn counts into transmission without a flat, from the air beside the sample.

    Each row is divided by the air at its brighter edge, averaged over 9 rows. `update()` gives
    the transmission, with 0 for unusable pixels.

    Parameters
    ----------
    counts : Image or Filter
        The projections [view, v, u], in counts.
    dark : Image or Filter, optional
        Frames without the beam, in counts. Their mean is subtracted.
    """

    counts: Input = Input(stack=True)
    dark: Input = Input(default=None, optional=True)
    halo = (0, _AIR_ROWS // 2, ALL)

    def output_grid(self) -> Grid:
        return self.counts.grid

    def input_region(self, name: str, region: Region) -> Region:
        return region if name == "counts" else region.with_axis(0, range(self.dark.grid.size[2]))

    def compute(self, counts: Image, dark: Image | None) -> np.ndarray:
        signal = counts.array - (np.float32(0) if dark is None else dark.array.mean(axis=0))
        levels = np.median(edges(signal), axis=-1, keepdims=True)
        air = ndimage.uniform_filter1d(levels, _AIR_ROWS, axis=2, mode="nearest").max(axis=0)
        return np.divide(signal, air, out=np.zeros_like(signal), where=(air > 0) & (signal > 0))


def edges(frames: np.ndarray) -> np.ndarray:
    """The outer columns, as [left or right, ..., column], with 0 for what is not finite."""
    width = max(frames.shape[-1] // _EDGE_PARTS, 1)
    return np.nan_to_num([frames[..., :width], frames[..., -width:]], posinf=0, neginf=0)


class NegativeLog(Filter):
    """Turn transmission T into line integrals. `update()` gives -ln T.

    A T that is not finite counts as 1. A warning counts the pixels that were replaced.

    Parameters
    ----------
    transmission : Image or Filter
        The transmission [view, v, u], which is 1 in air.
    floor : float
        The least transmission, between 0 and 1. Lower values are raised to it.
    """

    transmission: Input = Input(stack=True)
    floor: Parameter[float] = Parameter(default=1e-6, check=checks.fraction)
    halo = 0

    def compute(self, transmission: Image) -> np.ndarray:
        values, result = layout.floats(transmission.array), layout.empty(transmission.shape)
        out, run, faults = layout.flat(result), 1 << 16, []

        def work(start: int, stop: int) -> None:
            for span in (slice(n * run, (n + 1) * run) for n in range(start, stop)):
                part = values[span]
                if not (part.min() >= self.floor and part.max() < np.inf):
                    faults.append(int(np.sum(~np.isfinite(part) | (part < self.floor))))
                    part = np.where(np.isfinite(part), np.maximum(part, self.floor), 1)
                np.negative(np.log(part, out=out[span]), out=out[span])

        in_threads(work, -(-len(values) // run), len(values))
        report_faults(sum(faults), "pixels had no usable transmission, and were clipped.")
        return result
