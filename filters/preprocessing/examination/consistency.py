"""How well the views of a circular scan agree with each other under a supposed orbit.

Blurred enough, even a dozen views hold more numbers than a slice has, so not every set of views is
the projection of one (Helgason 1965; Ludwig 1966). Bands of rows are blurred and fitted by a grid
of points. What the fit leaves is noise if the orbit is right, and grows if it is wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fewview.pipeline.runtime.work import worked

from ...progress.stages import CHECK_STEP

# All are empirical.
_BANDS = 8  # of rows, at most
_WIDTHS = 16, 24  # the least and the most blur widths across the field of view
_BEYOND = 1.9  # how much wider than the view a sample is taken to be, if it leaves the view
_RIDGES = np.logspace(-13, -2, 45)  # noise over signal, in variance; the likeliest is taken
_STEPS = 8  # of Gauss and Newton, at most
_CORRELATED = 2.5  # by so much do errors that neighbours share widen an uncertainty

DRIFT = "drift_x", "drift_z"


class Lines(NamedTuple):
    """Line integrals [view, v, u], with the places of their columns and rows in mm.

    `shadow` is the least and the greatest u that the sample covers, and `is_open` tells for each
    of these ends whether air lies beyond it."""

    values: np.ndarray
    u: np.ndarray
    v: np.ndarray
    shadow: tuple[float, float]
    is_open: tuple[bool, bool]


@dataclass(frozen=True)
class Orbit:
    """A circular scan. The central ray meets the detector at `u` and `v`, in mm. The `angles` are
    multiplied by `stretch`. They and the axis's `tilt` are in degrees, and `fan` is 1 / sdd.
    The sample drifts from the first view to the last by so many mm of the detector."""

    angles: np.ndarray
    u: float
    v: float = 0.0
    tilt: float = 0.0
    fan: float = 0.0
    stretch: float = 1.0
    drift_x: float = 0.0
    drift_z: float = 0.0

    def moved(self, **steps: float) -> "Orbit":
        return replace(self, **{name: getattr(self, name) + by for name, by in steps.items()})


@dataclass(frozen=True)
class Fit:
    """`cost` is the negative log-likelihood of one value. `noise` and the `view_misfits` are
    relative to the spread of the views. `steps` tells how far each number of the orbit would still
    move if it were free, and `errors` how sure that is."""

    orbit: Orbit
    cost: float
    noise: float
    view_misfits: np.ndarray
    steps: dict[str, float]
    errors: dict[str, float]

    def gain_over(self, other: "Fit") -> float:
        """By what factor the views are less noisy under this orbit; the more modest of two."""
        return min(float(np.exp(other.cost - self.cost)), other.noise / self.noise)


class Consistency:
    """Fits orbits to one set of views, whose axis falls near `u`."""

    def __init__(self, lines: Lines, u: float) -> None:
        self.lines, (low, high) = lines, lines.shadow
        across = np.clip(0.7 * len(lines.values), *_WIDTHS)
        self.blur = blur = max(2 * max(u - low, high - u) / across, lines.u[1] - lines.u[0])
        # A window that hangs over an edge of the detector is whole only if air lies beyond.
        low -= 1.5 * blur if lines.is_open[0] else -2.5 * blur
        high += 1.5 * blur if lines.is_open[1] else -2.5 * blur
        self.windows = np.linspace(low, high, max(round((high - low) / (1.2 * blur)), 1) + 1)
        self.heights, self.thickness = _bands(lines.v)

    def fit(self, orbit: Orbit, free: Sequence[str], tried: Sequence[str] = ()) -> Fit:
        """Move the `free` numbers of the orbit to their best, and tell how the `tried` would.

        The first that is free is `u`."""
        free = [name for name in free if name != "tilt" or len(self.heights) > 1]
        reach = max(abs(np.subtract(self.lines.shadow, orbit.u)))
        radius = min(reach, 16 * self.blur)
        slices = _Slices(
            self.windows - orbit.u, self.blur, radius + self.blur, not any(self.lines.is_open)
        )
        most = {"u": self.blur, "tilt": 3.0, "fan": 0.15 / radius, "stretch": 0.1}
        most |= dict.fromkeys(DRIFT, 2 * self.blur)
        for step in range(_STEPS):
            if not step or set(free) - {"u", "tilt"}:
                slices.turn(orbit)
            data = plain = self._blurred(self.lines.values, orbit, slices.bins)
            if orbit.fan and len(self.heights) > 1:
                # Away from the middle plane, a ray passes through the slices above and below.
                rising = self._blurred(self.lines.values, orbit, slices.bins, rise=True)
                data = plain - _Noise(slices, plain).points(rising) @ slices.by_depth.T
            noise = _Noise(slices, data)
            slopes = [self._slope(orbit, n, most[n] / 200, plain, noise) for n in free]
            moves, errors = noise.regress(data, slopes)
            worked(CHECK_STEP)
            if step == _STEPS - 1 or np.all(abs(moves) < errors / 3):
                break
            limits = np.array([most[name] for name in free])
            orbit = orbit.moved(**dict(zip(free, moves.clip(-limits, limits), strict=True)))
        steps, sure = (dict(zip(free, values, strict=True)) for values in (moves, errors))
        sure["u"] = noise.regress(data, slopes[:1])[1][0]  # in the middle of the rows
        for name in tried:
            slope = self._slope(orbit, name, most[name] / 200, plain, noise)
            steps[name], sure[name] = (v[0] for v in noise.regress(data, [slope, *slopes]))
        spread = data.std() or 1.0
        left = noise.left(data / spread).reshape(len(data), len(orbit.angles), -1)
        level = float(np.exp(np.log(noise.sigmas).mean()) / spread)
        # Through a plate on edge, hardening and coarse pixels make an error that is no stray's.
        peaks = self.lines.values.max(axis=2).mean(axis=1)
        misfits = np.sqrt(np.mean(left**2, axis=(0, 2))) / np.maximum(peaks / np.median(peaks), 1)
        return Fit(orbit, noise.cost, level, misfits, steps, sure)

    def _slope(
        self, orbit: Orbit, name: str, step: float, data: np.ndarray, noise: "_Noise"
    ) -> np.ndarray:
        """How the views less the fitted slice's projections change with a number of the orbit."""
        slices, moved = noise.slices, orbit.moved(**{name: step})
        if name in ("u", "tilt"):
            return (self._blurred(self.lines.values, moved, slices.bins) - data) / step
        return noise.points(data) @ (slices.matrix - slices.projector(moved)[0]).T / step

    def _blurred(
        self, values: np.ndarray, orbit: Orbit, bins: np.ndarray, rise: bool = False
    ) -> np.ndarray:
        """The views in windows that stand upright on the orbit's axis, as [band, view and bin].

        With `rise`, it is their slope along v instead, times minus the height."""
        lean, u, v = np.tan(np.radians(orbit.tilt)), self.lines.u - orbit.u, self.lines.v
        above = v - self.heights[:, None, None]  # [band, column, row]
        rows = _bell((above + lean * u[:, None]) / self.thickness)
        rows /= rows.sum(axis=2, keepdims=True)
        if rise:
            slopes = rows * (v - orbit.v) * above / self.thickness**2
            rows = rows * slopes.sum(axis=2, keepdims=True) - slopes
        # The sums over the rows, and their first moments, as [band, view, column].
        stacked = np.concatenate([rows, rows * above]).transpose(1, 0, 2)
        sums, moments = np.split((stacked @ values.transpose(2, 1, 0)).transpose(1, 2, 0), 2)
        away = ((u - lean * (self.heights[:, None] - orbit.v))[..., None] - bins) / self.blur
        bells = _bell(away)
        return (sums @ bells + moments @ (lean * away / self.blur * bells)).reshape(len(sums), -1)


class _Slices:
    """The blurred sinograms that a random slice can have. `bins` are the windows' u."""

    def __init__(self, bins: np.ndarray, blur: float, radius: float, beyond: bool) -> None:
        side = np.arange(-(count := int(_BEYOND * radius / blur)), count + 1)
        x, z = (axis.ravel() for axis in np.meshgrid(side, side))
        inside = np.hypot(x, z) * blur <= radius
        # What leaves the view needs only a coarse grid, as no view is complete there.
        inside |= beyond & (np.hypot(x, z) * blur <= _BEYOND * radius) & (x % 2 == 0) & (z % 2 == 0)
        self.bins, self.blur, self.x, self.z = bins, blur, x[inside], z[inside]
        # Coarse features of a sample outweigh its fine ones.
        apart = np.hypot(self.x[:, None] - self.x, self.z[:, None] - self.z)
        self.smoothing = np.eye(len(apart)) + 0.3 * np.exp(-apart / 4)

    def projector(self, orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
        """From the points to the windows; and the depth of each point in each view, over sid."""
        turn, fan = np.radians(orbit.stretch * orbit.angles)[:, None], orbit.fan * self.blur
        time = np.linspace(-0.5, 0.5, len(turn))[:, None] / self.blur
        x, z = self.x + time * orbit.drift_x, self.z + time * orbit.drift_z
        depth = np.minimum(fan * (x * np.sin(turn) + z * np.cos(turn)), 0.8)
        u = (x * np.cos(turn) - z * np.sin(turn)) / (1 - depth)
        bells = _bell(self.bins[:, None] / self.blur - u[:, None])
        bells *= (np.hypot(1, fan * u) / (1 - depth))[:, None]
        return bells.reshape(-1, len(self.x)), depth

    def turn(self, orbit: Orbit) -> None:
        """Find the orthonormal `basis` of the sinograms, and the variance of each of its parts."""
        self.matrix, depth = self.projector(orbit)
        self.by_depth = self.matrix * depth.repeat(len(self.bins), axis=0) if orbit.fan else depth
        # The beam may be a little brighter in one view than in the next, or on one side.
        drift = np.kron(np.eye(len(orbit.angles)), 3 * np.vander(self.bins / np.ptp(self.bins), 2))
        whole = np.hstack([self.matrix @ self.smoothing, drift])
        gains, vectors = np.linalg.eigh(whole.T @ whole)
        kept = gains > _RIDGES[0] / 10 * gains[-1]
        self.inverse = vectors[:, kept] / np.sqrt(gains[kept])
        self.basis, self.gains = whole @ self.inverse, gains[kept] / gains[-1]


class _Noise:
    """The likeliest level of noise in each band."""

    def __init__(self, slices: _Slices, data: np.ndarray) -> None:
        self.slices, count, parts = slices, data.shape[1], data @ slices.basis
        outside = np.sum((data - parts @ slices.basis.T) ** 2, axis=1)
        shares = _RIDGES[:, None] / (_RIDGES[:, None] + slices.gains)
        variances = (outside[:, None] + parts**2 @ shares.T) / count + 1e-9 * data.var() + 1e-300
        costs = (np.log(variances) - np.log(shares).sum(axis=1) / count) / 2
        best, bands = costs.argmin(axis=1), np.arange(len(data))
        self.shares, self.cost = shares[best], float(costs[bands, best].mean())
        self.sigmas = np.sqrt(variances[bands, best])[:, None]

    def points(self, data: np.ndarray) -> np.ndarray:
        """The slice of each band."""
        slices = self.slices
        parts = (data @ slices.basis) * (1 - self.shares)
        return parts @ slices.inverse[: len(slices.x)].T @ slices.smoothing

    def left(self, data: np.ndarray, power: float = 1.0) -> np.ndarray:
        """What no slice explains; with a `power` of a half, weighted so that it is white."""
        return data - ((data @ self.slices.basis) * (1 - self.shares**power)) @ self.slices.basis.T

    def regress(self, data: np.ndarray, slopes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The multiples of the slopes that make the data most consistent, and their errors."""
        white = (self.left(np.array([data, *slopes]), 0.5) / self.sigmas).reshape(
            len(slopes) + 1, -1
        )
        sizes = np.linalg.norm(white[1:], axis=1) + 1e-30
        columns = white[1:] / sizes[:, None]
        inverse = np.linalg.inv(columns @ columns.T + 1e-9 * np.eye(len(sizes)))
        moves, variances = -inverse @ columns @ white[0], _CORRELATED**2 * np.diag(inverse)
        if (bands := len(data)) > 3:  # Each may have a bias of its own, which their scatter shows.
            left = white[0] + moves @ columns
            pulls = inverse @ (columns * left).reshape(len(sizes), bands, -1).sum(axis=2)
            variances = np.maximum(variances, 2 * np.sum(pulls**2, axis=1) * bands / (bands - 2))
        return moves / sizes, np.sqrt(variances) / sizes


def _bands(v: np.ndarray) -> tuple[np.ndarray, float]:
    """The heights of the bands and their common half thickness. Rows may come in strips."""
    if len(v) < 8:
        return np.array([v.mean()]), 1e3 * (np.ptp(v) or 1.0)
    step = np.diff(v).min()
    strips = np.split(v, np.flatnonzero(np.diff(v) > 1.5 * step) + 1)
    if len(strips) > 1:
        return np.array([strip.mean() for strip in strips]), step * len(strips[0]) / 6
    count = min(len(v) // 4, _BANDS)
    thickness = step * len(v) / (2 * count + 3)
    return np.linspace(v[0] + 2 * thickness, v[-1] - 2 * thickness, count), thickness


def _bell(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * np.minimum(x * x, 100))
