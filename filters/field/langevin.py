"""Sampling fields in proportion to their probability, by Langevin dynamics with inertia."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .posterior import Posterior, State

# Drawing the noise costs as much as a projection, so it comes in fewer, larger kicks.
_KICK_EVERY = 4


class Chain:
    """A field `z` in motion (the BAOAB scheme of Leimkuhler and Matthews 2013)."""

    def __init__(self, z: np.ndarray, random: np.random.Generator) -> None:
        self.z, self.random, self.step = z.astype(np.float32), random, 0.0
        self.velocity = self._noise()

    def fork(self) -> Chain:
        twin = Chain(self.z, self.random.spawn(1)[0])
        twin.step = self.step
        return twin

    def adapt(self, posterior: Posterior) -> None:
        """Follow a new posterior: take on its cosines, and the longest step that is stable."""
        shape = posterior.field.shape
        shared = tuple(map(slice, np.minimum(shape, self.z.shape)))
        for name in ("z", "velocity"):
            resized = self.random.standard_normal(shape, np.float32)
            resized[shared] = getattr(self, name)[shared]
            setattr(self, name, resized)
        self.step = min(1.3 / math.sqrt(posterior.soften(self.z, self.random)), 0.3)

    def run(self, posterior: Posterior, steps: int, memory: float) -> Iterator[State]:
        """Yield the state at each step. The velocity is forgotten in about `memory` steps."""
        kept = math.exp(-_KICK_EVERY / memory)
        for count in range(steps):
            state = posterior.at(self.z)
            yield state
            self.velocity -= self.step * (state.pull + self.z)
            if count % _KICK_EVERY:
                self.z += self.step * self.velocity
                continue
            self.z += self.step / 2 * self.velocity
            # The curvature changes as boundaries move. A step that has become too long heats up.
            if np.mean(self.velocity**2) > 1.5 + 5 / math.sqrt(self.z.size) and count > 8 * memory:
                self.step *= 0.9
            self.velocity = kept * self.velocity + math.sqrt(1 - kept**2) * self._noise()
            self.z += self.step / 2 * self.velocity

    def _noise(self) -> np.ndarray:
        return self.random.standard_normal(self.z.shape, np.float32)
