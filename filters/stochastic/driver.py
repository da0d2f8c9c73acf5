"""Intermittent diffusion (Chow, Yang and Zhou 2009; Wang 2016, section 5.2.1)."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np

from fewview.pipeline import Parameter, checks

from ..discrete.base import DiscreteReconstruction, Iterate
from ..discrete.unit import UnitProblem
from ..segmentation.majority import majority


class Flow(Protocol):
    """A search over u. Each run starts from binary labels, and yields its iterates."""

    start: np.ndarray

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        """With noise."""

    def settle(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        """Without."""


class IntermittentDiffusion(DiscreteReconstruction):
    """Each iteration diffuses for 1 to `longest` steps, and then settles without noise.

    The output is the binary iterate that fits the data best; `history` begins with the start. It
    ends at the level of the noise, or after `patience` iterations without gain. With `smooth`,
    every iterate is binarised through `Majority`.
    """

    longest: Parameter[int] = Parameter(default=100, check=checks.at_least(1), kw_only=True)
    patience: Parameter[int] = Parameter(default=3, check=checks.at_least(1), kw_only=True)
    smooth: Parameter[bool] = Parameter(default=False, check=bool, kw_only=True)
    seed: Parameter[int] = Parameter(default=0, check=checks.at_least(0), kw_only=True)
    iterations: Parameter[int] = Parameter(default=30, check=checks.at_least(1), kw_only=True)

    @abstractmethod
    def flow(
        self, unit: UnitProblem, start: np.ndarray | None, random: np.random.Generator
    ) -> Flow:
        """The search, which draws only from `random`."""

    def is_finished(self, history: Sequence[Mapping[str, float]]) -> bool:
        misfits = [record["misfit"] for record in history]
        stalled = len(misfits) > self.patience and misfits[-1] > 0.998 * misfits[-1 - self.patience]
        return stalled or (misfits[-1] < misfits[0] and misfits[-1] <= (self.sigma or 0))

    def steps(self, unit: UnitProblem, start: np.ndarray | None) -> Iterator[Iterate]:
        random = np.random.default_rng(self.seed)
        flow = self.flow(unit, start, random)
        best, least = flow.start, math.inf

        def follow(run: Iterator[np.ndarray], labels: np.ndarray) -> np.ndarray:
            nonlocal best, least
            for u in run:
                labels = (majority(u > 0.5) if self.smooth else u > 0.5).astype(np.float32)
                if (misfit := unit.misfit(labels)) < least:
                    best, least = labels, misfit
            return labels

        labels = follow(iter([flow.start]), flow.start)
        while True:
            yield best, {}
            labels = follow(flow.diffuse(best, int(random.integers(1, self.longest + 1))), best)
            labels = follow(flow.settle(labels), labels)
