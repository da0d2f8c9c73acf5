"""Learning the model while sampling, and averaging the samples."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fewview.pipeline.runtime.threads import in_threads

from .langevin import Chain
from .posterior import Model, Posterior, Rays, State
from .prior import RandomField
from .start import NARROWEST, first_field, local_mean, rough_phases

Watcher = Callable[[State], object]


class _Means(NamedTuple):
    share: np.ndarray
    paths: np.ndarray
    variance: float  # of the residuals of the rays through the upper phase
    pull: float  # in proportion to the cost's slope in the contrast
    work: np.ndarray  # see `RandomField.width_gradient`


class Fit:
    """A model and a chain of fields, which start from a rough `volume` [z, x, y]."""

    def __init__(self, rays: Rays, model: Model, volume: np.ndarray, seed: int) -> None:
        self.rays, self.model = rays, model
        self._field = RandomField(rays.voxels, model.widths)
        phases = rough_phases(volume, model.low, model.high)
        self.share = phases.astype(np.float32)
        self._mean = local_mean(self.share, self._field.widths)
        self._chain = Chain(
            first_field(phases, self._field, self._mean), np.random.default_rng(seed)
        )
        self._level, self._widths = _Climber(0.03, 0.08), _Climber(0.12, 0.25)

    @property
    def cosines(self) -> int:
        return math.prod(self._field.shape)

    def settle(self, steps: int, watch: Watcher = id) -> None:
        """Let the chain come to rest, with much friction, after a change of the data."""
        posterior = self._posterior()
        for memory, count in ((2, steps // 8), (4, steps // 4), (12, steps * 5 // 8)):
            for state in self._chain.run(posterior, count, memory):
                watch(state)

    def learn(self, steps: int, fixed: Collection[str], watch: Watcher = id) -> None:
        """Sample, then move what is not `fixed` up the likelihood of the data, whatever the field.

        The gradient of that likelihood is the mean of each sample's (Fisher's identity).
        """
        posterior, model = self._posterior(), self.model
        means = self._means(posterior, steps, watch)
        self.share = means.share
        if "sigma" not in fixed and means.variance:
            model = replace(model, sigma=means.variance**0.5)
        if "beam_hardening" not in fixed and means.paths.any():
            lines = float(posterior.contrast) * means.paths.astype(float)
            model = _with_hardening(model, self.rays, lines)
        if "levels" not in fixed:
            contrast = float(posterior.contrast * self._level.factors(-means.pull))
            model = replace(model, high=model.low + contrast)
        if "width" not in fixed:
            widths = model.widths * self._widths.factors(-self._field.width_gradient(means.work))
            model = replace(model, widths=tuple(np.maximum(widths, NARROWEST).tolist()))
        # The same mass at a higher level fills less.
        filled = self.share * np.float32((self.model.high - model.low) / (model.high - model.low))
        self.model, self._field = model, self._field.with_widths(model.widths)
        self._mean = local_mean(filled, self._field.widths)

    def average(self, steps: int, chains: int, watch: Watcher = id) -> np.ndarray:
        """Set `share` to the mean of the samples, and return how often each voxel was over half."""
        posterior = self._posterior()
        runs = [self._chain, *(self._chain.fork() for _ in range(chains - 1))]
        sums = np.zeros((chains, *self.rays.voxels), np.float32)
        counts = np.zeros(sums.shape, np.uint16)
        stopped: list[BaseException] = []

        def work(start: int, stop: int) -> None:
            for n in range(start, stop):
                for count, state in enumerate(runs[n].run(posterior, steps, memory=100)):
                    if stopped:
                        return
                    if count % 4 == 0:
                        sums[n] += state.share
                        counts[n] += state.share > 0.5
                    if n == 0:
                        watch(state)

        def guarded(start: int, stop: int) -> None:
            try:
                work(start, stop)
            except BaseException as error:  # Ctrl-C must not wait for the other chain.
                stopped.append(error)
                raise

        in_threads(guarded, chains)
        samples = np.float32(chains * -(-steps // 4))
        self.share = sums.sum(axis=0) / samples
        return counts.sum(axis=0, dtype=np.float32) / samples

    def _means(self, posterior: Posterior, steps: int, watch: Watcher) -> _Means:
        """Over the last two thirds of a run. The costlier ones take every fourth step."""
        chain, counted = self._chain, steps - steps // 3
        share, work = np.zeros(self.share.shape, np.float32), np.zeros_like(chain.z)
        paths, pull, variances = np.zeros(self.rays.measured.shape, np.float32), 0.0, []
        for count, state in enumerate(chain.run(posterior, steps, memory=12)):
            watch(state)
            if count < steps - counted:
                continue
            paths += state.paths
            work += state.pull * chain.z
            pull += float(np.vdot(state.weighted, state.paths))
            if (steps - 1 - count) % 4 == 0:
                share += state.share
                crossing = state.residual[state.paths > 0]
                variances.append(float(np.mean(crossing**2)) if crossing.size else 0.0)
        samples = len(variances)
        return _Means(share / samples, paths / counted, sum(variances) / samples, pull, work)

    def _posterior(self) -> Posterior:
        posterior = Posterior(self.rays, self.model, self._field, self._mean)
        self._chain.adapt(posterior)
        return posterior


class _Climber:
    """Steps in logs by a gradient's sign, which shrink when it turns (Riedmiller and Braun 1993).

    Samples lean towards the model that they were drawn from, so the gradient's size says little.
    """

    def __init__(self, first: float, largest: float) -> None:
        self._steps, self._largest, self._last = np.float64(first), largest, np.float64(0)

    def factors(self, slopes: Any) -> Any:
        turned = np.sign(slopes) * self._last
        self._steps = np.minimum(
            self._steps * np.choose(turned.astype(int) + 1, [0.55, 1, 1.3]), self._largest
        )
        self._last = np.sign(slopes)
        return np.exp(self._last * self._steps)


def _with_hardening(model: Model, rays: Rays, lines: np.ndarray) -> Model:
    """Fit what the line integrals `lines` leave of the measurements by a parabola in them."""
    left, empty = rays.of_upper_phase(model) - lines, lines <= 1e-3 * lines.max()
    offset = float(left[empty].mean()) if empty.mean() > 0.02 and not model.low else 0.0
    if not model.air and abs(offset) < 4 * model.sigma / math.sqrt(empty.sum() + 1):
        offset = 0.0
    x = lines[~empty] / lines.max()
    [_, square], *_ = np.linalg.lstsq(np.column_stack([x, x * x]), left[~empty] - offset)
    top = float(np.quantile(rays.measured, 0.999)) or 1.0
    # The correction keeps the overall scale, so that a change of it counts for this much less.
    hardening = model.hardening - square / top**2 * (1 + model.hardening * top) ** 2
    if hardening * top < 0.04:  # That is as much as chance gives, and too little to matter.
        hardening = 0.0
    return replace(model, air=model.air + offset, hardening=float(min(hardening, 2 / top)))
