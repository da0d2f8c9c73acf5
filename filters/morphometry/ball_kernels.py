"""Loops over a distance map. `steps` is the voxel size, in the order of the array's axes."""

import math

import numpy as np

from fewview.pipeline.runtime.threads import inlined, kernel


@inlined
def at(distance: np.ndarray, i: int, j: int, k: int) -> float:
    ni, nj, nk = distance.shape
    return distance[i, j, k] if 0 <= i < ni and 0 <= j < nj and 0 <= k < nk else -1.0


@kernel
def ridge(distance: np.ndarray, steps: np.ndarray, slope: float) -> np.ndarray:
    """Where the distance rises to no neighbour at `slope` or more."""
    ni, nj, nk = distance.shape
    lengths = np.empty((3, 3, 3), np.float32)
    for a, b, c in np.ndindex(3, 3, 3):
        squared = ((a - 1) * steps[0]) ** 2 + ((b - 1) * steps[1]) ** 2 + ((c - 1) * steps[2]) ** 2
        lengths[a, b, c] = math.sqrt(squared) if squared else np.inf
    found = np.zeros(distance.shape, np.bool_)
    rise = np.empty(nk, np.float32)
    for i, j in np.ndindex(ni, nj):
        row = distance[i, j]
        rise[:] = 0
        for a in range(max(i - 1, 0), min(i + 2, ni)):
            for b in range(max(j - 1, 0), min(j + 2, nj)):
                for c in range(3):
                    low, high = max(1 - c, 0), min(nk + 1 - c, nk)
                    here, most = row[low:high], rise[low:high]
                    there = distance[a, b, low + c - 1 : high + c - 1]
                    inverse = np.float32(1 / lengths[a - i + 1, b - j + 1, c])
                    for k in range(high - low):
                        most[k] = max(most[k], (there[k] - here[k]) * inverse)
        for k in range(nk):
            found[i, j, k] = row[k] > 0 and rise[k] < slope
    return found


@kernel
def drop_twins(found: np.ndarray, distance: np.ndarray) -> None:
    """Where a ridge lies midway between two or four voxels, keep the first."""
    for i, j, k in np.ndindex(found.shape):
        if found[i, j, k]:
            for a, b, c in ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)):
                here = distance[i, j, k]
                if (
                    at(distance, i - a, j - b, k - c) == here
                    and found[i - a, j - b, k - c]
                    and 0 <= at(distance, i + a, j + b, k + c) < here
                    and 0 <= at(distance, i - 2 * a, j - 2 * b, k - 2 * c) < here
                ):
                    found[i, j, k] = False


@kernel
def measure(
    distance: np.ndarray, steps: np.ndarray, centres: np.ndarray, to_centres: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The diameter of each ball, and whether it is held by obstacles and not by a cut.

    Twice the distance is a voxel off for every other wall that lies along the grid. Such walls
    are measured between the obstacles' faces, or with `to_centres` between their centres.
    """
    diameters, held = np.empty(len(centres), np.float32), np.ones(len(centres), np.bool_)
    for n in range(len(centres)):
        i, j, k = centres[n, 0], centres[n, 1], centres[n, 2]
        radius = distance[i, j, k]
        diameter = 2.0 * radius
        for axis, (a, b, c) in enumerate(((1, 0, 0), (0, 1, 0), (0, 0, 1))):
            step = steps[axis]
            before, after = at(distance, i - a, j - b, k - c), at(distance, i + a, j + b, k + c)
            if min(before, after) < 0 <= max(before, after) < radius - step / 2:
                held[n] = False
            m = math.ceil(radius / step - 1e-3)
            back = at(distance, i - m * a, j - m * b, k - m * c) == 0
            forth = at(distance, i + m * a, j + m * b, k + m * c) == 0
            if back and forth and not to_centres:
                diameter = min(diameter, (2 * m - 1) * step)
            elif back != forth and to_centres and m * step < radius * 1.0001:
                far = m + 1 if back else -m - 1
                is_twin = (after if back else before) == radius
                if is_twin and at(distance, i + far * a, j + far * b, k + far * c) == 0:
                    diameter = (2 * m + 1) * step
        diameters[n] = diameter
    return diameters, held


@kernel
def paint(canvas: np.ndarray, steps: np.ndarray, balls: tuple, start: int, stop: int) -> None:
    """In the planes `start` to `stop`, raise the voxels within each ball to its value.

    The centres must be in the order of their planes. A ball's chord is covered by two runs whose
    length is a power of two, and only their starts are marked, so its cost is not its length.
    """
    centres, radii, values = balls
    if not len(centres):
        return
    _, nj, nk = canvas.shape
    reach, planes = int(radii.max() / steps[0]), centres[:, 0].copy()
    longest = min(2 * int(radii.max() / steps[2]) + 1, nk)
    powers = np.log2(np.maximum(np.arange(longest + 1), 1)).astype(np.int64)
    runs = np.zeros((nj, powers[-1] + 1, nk), np.uint32)
    for a in range(start, stop):
        for n in range(np.searchsorted(planes, a - reach), np.searchsorted(planes, a + reach + 1)):
            # The ball is open: its nearest obstacle must stay outside, despite rounding.
            radius, value = radii[n] * (1 - 1e-6), values[n]
            disc = radius**2 - ((a - planes[n]) * steps[0]) ** 2
            if disc < 0:
                continue
            j, k, rows = centres[n, 1], centres[n, 2], int(math.sqrt(disc) / steps[1])
            for away in range(rows + 1):
                half = int(math.sqrt(max(disc - (away * steps[1]) ** 2, 0.0)) / steps[2])
                first, end = max(k - half, 0), min(k + half + 1, nk)
                power = powers[end - first]
                # The last row stands in for those beyond it, whose chords are only shorter.
                for b in (max(j - away, 0), min(j + away, nj - 1)):
                    for c in (first, end - (1 << power)):
                        run = np.uint64(b), np.uint64(power), np.uint64(c)
                        runs[run] = max(runs[run], value)
        for b in range(nj):
            for power in range(powers[-1], 0, -1):
                length = 1 << (power - 1)
                _raise(runs[b, power - 1], runs[b, power])
                _raise(runs[b, power - 1, length:], runs[b, power])
            _raise(canvas[a, b], runs[b, 0])
            runs[b] = 0


@inlined
def _raise(target: np.ndarray, source: np.ndarray) -> None:
    for n in range(len(target)):
        target[n] = max(target[n], source[n])
