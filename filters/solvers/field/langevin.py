"""Sampling in proportion to a posterior's probability, by Langevin dynamics with inertia."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .posterior import Posterior, State, white_noise

# Drawing the noise costs as much as a projection, so it comes in fewer, larger kicks.
_KICK_EVERY = 4
# The mean squared velocity is 1 at equilibrium. Above this, the step has become too long.
_OVERHEATED = 1.5


class Chain:
    """Unknowns `z` in motion (the BAOAB scheme of Leimkuhler and Matthews 2013)."""

    def __init__(self, z: np.ndarray, random: np.random.Generator, step: float = 0.0) -> None:
        self.z, self.random, self.step = z.astype(np.float32), random, step
        self.velocity = white_noise(z.shape, random)

    def fork(self) -> Chain:
        return Chain(self.z, self.random.spawn(1)[0], self.step)

    def resize(self, shape: tuple[int, ...]) -> None:
        """Take on more or fewer unknowns. New ones are drawn from the prior."""
        shared = tuple(map(slice, np.minimum(shape, self.z.shape)))
        z, velocity = white_noise(shape, self.random), white_noise(shape, self.random)
        z[shared], velocity[shared] = self.z[shared], self.velocity[shared]
        self.z, self.velocity = z, velocity

    def run(self, posterior: Posterior, steps: int, memory: float) -> Iterator[State]:
        """Yield the state at each step. The velocity is forgotten in about `memory` steps."""
        kept = math.exp(-_KICK_EVERY / memory)
        for count in range(steps):
            state = posterior.at(self.z)
            yield state
            self.velocity -= self.step * (state.data_gradient + posterior.prior.gradient(self.z))
            if count % _KICK_EVERY:
                self.z += self.step * self.velocity
                continue
            self.z += self.step / 2 * self.velocity
            # The curvature changes as boundaries move. Chance and the start's own heat are let by.
            limit = _OVERHEATED + 5 / math.sqrt(self.z.size)
            if count > 8 * memory and np.mean(self.velocity**2) > limit:
                self.step *= 0.9
            kick = math.sqrt(1 - kept**2) * white_noise(self.z.shape, self.random)
            self.velocity = kept * self.velocity + kick
            self.z += self.step / 2 * self.velocity
