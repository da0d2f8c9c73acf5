"""Sampling a two-phase object whose model is given, and averaging the samples."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

import numpy as np
from scipy import special

from fewview.pipeline.runtime.threads import in_threads

from ...model.problem import Problem
from ...model.two_phase import TwoPhaseModel
from ...priors.level_set_field import LevelSetField, coefficients_near, local_mean
from ...priors.random_field import RandomField
from .langevin import Chain
from .posterior import Posterior, SpectralPosterior, State

Callback = Callable[[State], object]

# The data may pin a boundary down to about 1 / this of a voxel; see `Posterior.limit_curvature`.
_STIFFEST = 50.0
# Steps of 2 / √curvature would be unstable, and the curvature changes as boundaries move. Where
# the data say little, the longest step still follows the prior's own oscillation closely.
_STEP, _LONGEST_STEP = 1.3, 0.3
# For how many steps the velocity lasts. Friction damps a poor start, and inertia explores faster.
DAMPED, _FREE = 12, 100
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fill an interval evenly.
THINNING = 4  # Neighbouring steps are nearly alike, so only every fourth is averaged.


class FieldSampler:
    """A chain of fields, which starts near a `pilot` volume. `fraction` is its latest mean."""

    boundary_error = 0.0  # the RMS in voxels that errors of the model add to the samples' spread

    def __init__(
        self, problem: Problem, model: TwoPhaseModel, pilot: np.ndarray, seed: int
    ) -> None:
        self.problem, self.model = problem, model
        self._start_at(upper_phase(pilot, model.low, model.high), seed)

    def prior(self) -> LevelSetField:
        return LevelSetField(self.field, self.mean, self.model.contrast, self.model.core)

    def excess(self) -> Problem:
        """The problem for the upper phase's excess over the lower."""
        return self.model.excess(self.problem)

    def posterior(self) -> Posterior:
        """That of the present problem and model. The chain takes the longest step it allows."""
        kind = SpectralPosterior if self.problem.scanner else Posterior
        posterior = kind(self.excess(), self.prior(), self.model.sigma)
        self._fit_step(posterior)
        return posterior

    def volume(self, fraction: np.ndarray) -> np.ndarray:
        return self.model.volume(fraction)

    def _start_at(self, phases: np.ndarray, seed: int) -> None:
        self.field = RandomField(self.problem.grid.shape, self.model.widths)
        self.fraction = phases.astype(np.float32)
        self.mean = local_mean(self.fraction, self.field.widths)
        z = coefficients_near(phases, self.field, self.mean)
        self.chain = Chain(z, np.random.default_rng(seed))

    def _fit_step(self, posterior: Posterior) -> None:
        chain, limit = self.chain, (_STIFFEST / self.field.steepness) ** 2
        chain.resize(self.field.shape)
        curvature = 1 + posterior.limit_curvature(chain.z, limit, chain.random)
        chain.step = min(_STEP / math.sqrt(curvature), _LONGEST_STEP)

    def burn_in(self, steps: int, callback: Callback = id) -> None:
        """Let the chain reach equilibrium, with much friction at first."""
        posterior = self.posterior()
        for memory, count in (
            (2, steps // 8),
            (4, steps // 4),
            (DAMPED, steps - steps // 8 - steps // 4),
        ):
            for state in self.chain.run(posterior, count, memory):
                callback(state)

    def average(self, steps: int, chains: int, callback: Callback = id) -> np.ndarray:
        """Set `fraction` to the samples' mean, and return how often each voxel was over half."""
        posterior, stop = self.posterior(), threading.Event()
        runs = [self.chain, *(self.chain.fork() for _ in range(chains - 1))]
        sums = [np.zeros_like(self.fraction) for _ in runs]
        counts = [np.zeros_like(self.fraction, np.uint32) for _ in runs]
        samples = np.float32(chains * -(-steps // THINNING))
        cuts = _cuts(int(samples), self.boundary_error).reshape(-1, chains)

        def work(first: int, last: int) -> None:
            try:
                for n in range(first, last):
                    for count, state in enumerate(runs[n].run(posterior, steps, _FREE)):
                        if stop.is_set():
                            return
                        if count % THINNING == 0:
                            sums[n] += state.values
                            counts[n] += state.values > cuts[count // THINNING, n]
                        if n == 0:
                            callback(state)
            except BaseException:  # Ctrl-C must not wait for the other chain.
                stop.set()
                raise

        in_threads(work, chains)
        self.fraction = sum(sums[1:], sums[0]) / samples
        return sum(counts[1:], counts[0]).astype(np.float32) / samples


def _cuts(count: int, error: float) -> np.ndarray:
    """Where samples are cut. The fraction rises by 1 over a voxel, so a cut moves the boundary."""
    evenly = (np.arange(count) * _GOLDEN + 0.5) % 1
    return (0.5 + error * special.ndtri(evenly)).clip(0.02, 0.98).astype(np.float32)


def upper_phase(volume: np.ndarray, low: float, high: float) -> np.ndarray:
    """The brightest voxels, as many as make up the volume's mass.

    Blur dims thin parts, so the cut may lie well below midway between the levels, but little above.
    """
    fraction = np.clip((volume.mean(dtype=float) - low) / (high - low), 0, 1)
    by_mass = float(np.quantile(volume[:: max(len(volume) // 64, 1)], 1 - fraction))
    return volume > np.clip(by_mass, low + 0.3 * (high - low), low + 0.6 * (high - low))
