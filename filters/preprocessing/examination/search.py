"""The orbits that are tried on a scan's views, and when another than the stated is believed."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fewview.geometry import ConeBeamGeometry, InputError
from fewview.geometry.field_of_view import angular_gaps, is_full_turn
from fewview.geometry.views import RADIAN_SPAN
from fewview.pipeline import Image

from ...io.series import unbroken_runs
from ..axis import FindAxis
from .consistency import DRIFT, Consistency, Fit, Lines, Orbit
from .samples import Sample, edges, spread_over

# All are empirical.
COARSE, FINE_VIEWS, CLOSE = 21, 35, 95  # views: for gross faults, for the fit, for a second look
SURE = 5  # uncertainties, from which a difference is real
_GROSS = 1.25, 1.5  # times less noise, for another span: if all the sample is in view, and if not
_SOUND = 0.012  # of the spread of the views; with less noise, no other span is tried
_PLACE = ("u", "tilt")


def lines_of(seen: Sample, strip: int) -> Lines | None:
    """The rows that show the sample, with air at 0. They are chosen in strips of so many."""
    values, count = seen.values, len(seen.v) // strip
    groups = values.reshape(len(values), count, strip, -1).mean(axis=2)
    heights = np.median(np.ptp(groups, axis=2), axis=0)
    kept = heights > 0.3 * np.quantile(heights, 0.75)
    if (within := kept & _is_open(groups).all(axis=0)).sum() >= max(count / 4, 1):
        kept = within
    if not kept.any():
        return None
    if strip == 1:
        kept = np.isin(np.arange(count), max(unbroken_runs(np.flatnonzero(kept)), key=len))
    values, v = values[:, kept.repeat(strip)], seen.v[kept.repeat(strip)]
    first, last = _is_open(values.mean(axis=1, keepdims=True))[:, 0]
    left, right = edges(values)[..., None]
    if first and last:
        values = values - left - (right - left) * np.linspace(0, 1, len(seen.u))
    elif first or last:
        values = values - (left if first else right)
    profiles = values.mean(axis=1)
    covered = seen.u[profiles.max(axis=0) > 0.03 * profiles.max()]
    if len(covered) < 8:
        return None
    shadow = covered[0] if first else seen.u[0], covered[-1] if last else seen.u[-1]
    return Lines(values, seen.u, v, shadow, (bool(first), bool(last)))


def _is_open(values: np.ndarray) -> np.ndarray:
    """Whether each end of each row shows air in all views, as [end, row]."""
    ends, heights = edges(values), np.median(values.max(axis=2), axis=0)
    rising = np.median(edges(values, 1) - ends, axis=1)
    low = (abs(np.median(ends, axis=1)) < 0.12 * heights) & (ends.max(axis=1) < 0.3 * heights)
    return low & ((np.median(ends, axis=1) < 0.03 * heights) | (rising < 0.02 * heights))


def covers(orbit: Orbit) -> float:
    """The degrees from the first view to the last, the short way round the largest gap."""
    return 360 - float(angular_gaps(orbit.angles * orbit.stretch, 360)[1].max())


def _suspects(fit: Fit, least: dict[str, float], errors: float) -> list[str]:
    """A first step falls short of a large change, so a small one is reason enough to look."""
    return [n for n in least if abs(fit.steps[n]) > max(errors * fit.errors[n], least[n] / 2)]


class Search:
    """Fits orbits to the views that `read` gives, with their angles, if asked for so many."""

    def __init__(self, read: Callable[[int], tuple[Lines, np.ndarray]], stated: Orbit) -> None:
        self._read, (self.lines, angles) = read, read(FINE_VIEWS)
        self.stated, self.pixel = replace(stated, angles=angles), self.lines.u[1] - self.lines.u[0]
        self.is_whole = all(self.lines.is_open)

    def stretch(self, span: float, count: int) -> float:
        """The factor, if not 1, that takes the angles of `count` views to another unit, or to half
        a turn or a whole one."""
        arcs = [target * (count - 1) / count / span for target in (180, 360)] if span else []
        # Whether the end of an arc is counted stays as it was.
        factors = [next((n for n in (0.5, 2, 4) if abs(f / n - 1) < 1.5 / count), f) for f in arcs]
        factors = [f for f in factors if abs(np.log(f)) > 0.2 and (self.is_whole or span > 150)]
        if not RADIAN_SPAN < span < 2000:
            factors = [180 / np.pi] if span < 2000 else [np.pi / 180, *factors]
        if not (span and factors):
            return 1.0
        kept = spread_over(len(self.stated.angles), COARSE)
        lines = self.lines._replace(values=self.lines.values[kept])
        orbits = [self._started(replace(self.stated, stretch=s)) for s in (1.0, *factors)]
        views = Consistency(lines, float(np.mean(lines.shadow)))
        stated = views.fit(replace(orbits[0], angles=orbits[0].angles[kept]), ["u"])
        if stated.noise < _SOUND:
            return 1.0
        others = (views.fit(replace(o, angles=o.angles[kept]), ["u"]) for o in orbits[1:])
        best = min(others, key=lambda fit: fit.cost)
        if best.gain_over(stated) < _GROSS[not self.is_whole]:
            return 1.0
        # A sample that drifts contradicts itself less over half a turn than over a whole one.
        return (
            best.orbit.stretch if best.cost < views.fit(stated.orbit, ["u", *DRIFT]).cost else 1.0
        )

    def best(self, stretch: float = 1.0) -> Fit:
        """With the axis in its place."""
        orbit = self._started(replace(self.stated, angles=self.stated.angles * stretch))
        self.views, self._stretch = Consistency(self.lines, orbit.u), stretch
        return self.refit(orbit)

    def refit(self, orbit: Orbit) -> Fit:
        return self.views.fit(orbit, _PLACE, ("fan", "stretch"))

    def reversed(self, fit: Fit) -> Fit | None:
        """The fit with the other direction of rotation, if it is clearly better."""
        fan, step, error = fit.orbit.fan, fit.steps["fan"], fit.errors["fan"]
        if (step - np.sign(fan) * 2 * error) / fan > -0.4:
            return None
        other = self.refit(replace(fit.orbit, angles=-fit.orbit.angles))
        if not self._is_better(other, fit, "fan") or abs(fan) < 1.5 * other.errors["fan"]:
            return None
        self._stretch *= -1
        return other

    def freed(
        self, fit: Fit, least: dict[str, float], likely: dict[str, list[float]]
    ) -> Fit | None:
        """The fit with its fan or stretch changed by over `least`, if the data are sure of that.

        Less evidence will do for one of the `likely` values."""
        if not _suspects(fit, least, 1.8):
            return None
        lines, angles = self._read(CLOSE)
        views, orbit = (
            Consistency(lines, fit.orbit.u),
            replace(fit.orbit, angles=angles * self._stretch),
        )
        near = views.fit(orbit, _PLACE, tuple(least))
        if not (names := _suspects(near, least, 1.5)):
            return None
        fits = {name: views.fit(near.orbit, (*_PLACE, name)) for name in names}
        name, found = min(fits.items(), key=lambda item: item[1].cost)
        value, error = getattr(found.orbit, name), found.errors[name]
        needed = 3.5 if any(abs(value - slip) < 2 * error for slip in likely[name]) else SURE
        sure = abs(value - getattr(orbit, name)) > max(needed * error, least[name])
        return found if sure and self._is_better(found, near, name) else None

    def _is_better(self, fit: Fit, other: Fit, changed: str) -> bool:
        """A round sample says little of fan or stretch, and a detector's faults then mislead."""
        error = fit.errors[changed] * (np.ptp(self.lines.shadow) / 2 if changed == "fan" else 1)
        return fit.gain_over(other) > (1.15 if error > 0.01 else 1.025)

    def drifted(self, fit: Fit) -> Fit | None:
        """The fit with a sample that drifts, if that is far better."""
        if fit.noise < 2 * _SOUND:
            return None
        trial = self.views.fit(fit.orbit, _PLACE, DRIFT)
        if all(abs(trial.steps[name]) < 3 * trial.errors[name] for name in DRIFT):
            return None
        found = self.views.fit(fit.orbit, (*_PLACE, *DRIFT))
        return found if found.gain_over(fit) > _GROSS[1] else None

    def strays(self, fit: Fit) -> tuple[Fit, list[int]]:
        """Without the few views that the others contradict, and their places among those read."""
        places, left_out = list(range(len(fit.orbit.angles))), list[int]()
        while len(left_out) < 3 and self.is_whole and len(places) > 10:
            worst = int(fit.view_misfits.argmax())
            if fit.view_misfits[worst] < max(2.5 * np.median(fit.view_misfits), 0.06):
                break
            lines = self.lines._replace(values=np.delete(self.views.lines.values, worst, 0))
            views = Consistency(lines, fit.orbit.u)
            orbit = replace(fit.orbit, angles=np.delete(fit.orbit.angles, worst))
            if (other := views.fit(orbit, _PLACE, ("fan", "stretch"))).noise > fit.noise / 1.6:
                break
            fit, self.views = other, views
            left_out.append(places.pop(worst))
        return fit, left_out

    def photon_noise(self, fit: Fit) -> float:
        """What the pixels' own noise would leave, relative to the spread of the views."""
        values = self.lines.values
        sigma = 0.6 * np.median(abs(np.diff(values, 2, axis=2)))
        pixels = 3.5 * self.views.blur / self.pixel * max(len(self.lines.v) / 8, 1)
        return float(sigma / np.sqrt(pixels) / values.mean(axis=1).std())

    def _started(self, orbit: Orbit) -> Orbit:
        """With the axis near its place: about which the centre of mass swings, or views mirror."""
        lines, angles = self.lines, orbit.angles * orbit.stretch
        if covers(orbit) < 140:
            return orbit
        if self.is_whole:
            rows, turn = np.maximum(lines.values.mean(axis=1), 1e-30), np.radians(angles)
            swing = np.column_stack([np.ones(len(turn)), np.cos(turn), np.sin(turn)])
            u = np.linalg.lstsq(swing, rows @ lines.u / rows.sum(axis=1), rcond=None)[0][0]
            return replace(orbit, u=float(np.clip(u, *lines.shadow)))
        geometry = ConeBeamGeometry.parallel(angles=angles, angle_unit="deg")
        with contextlib.suppress(InputError):
            axis = FindAxis(Image(lines.values), geometry).update()
            if axis.uncertainty < 2 and (is_full_turn(geometry) or not orbit.fan):
                return replace(orbit, u=float(lines.u[0] + axis.column * self.pixel))
        return orbit
