"""The sums behind the measures, which can be taken piece by piece."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from fewview.pipeline.runtime.pixelwise import squared


@dataclass
class GreySums:
    voxels: int = 0
    error: float = 0.0  # |f - f*|²
    size: float = 0.0  # |f*|²

    def add(self, volume: np.ndarray, truth: np.ndarray) -> Self:
        self.voxels += volume.size
        self.error += squared(np.subtract(volume, truth, dtype=np.float32))
        self.size += squared(truth)
        return self

    @property
    def relative_error(self) -> float:
        return math.sqrt(self.error / self.size) if self.size else math.inf if self.error else 0.0

    @property
    def rmse(self) -> float:
        return math.sqrt(self.error / self.voxels)


@dataclass
class LabelCounts:
    voxels: int = 0
    too_low: int = 0
    too_high: int = 0
    either: int = 0  # above label 0, counted in each
    both: int = 0

    def add(self, labels: np.ndarray, truth: np.ndarray) -> Self:
        self.voxels += labels.size
        self.too_low += int(np.count_nonzero(labels < truth))
        self.too_high += int(np.count_nonzero(labels > truth))
        self.either += int(np.count_nonzero(labels) + np.count_nonzero(truth))
        self.both += int(np.count_nonzero(np.minimum(labels, truth)))
        return self

    @property
    def mr(self) -> float:
        return 100 * (self.too_low + self.too_high) / self.voxels

    @property
    def negative_mr(self) -> float:
        return 100 * self.too_low / self.voxels

    @property
    def positive_mr(self) -> float:
        return 100 * self.too_high / self.voxels

    @property
    def dice(self) -> float:
        return 2 * self.both / self.either if self.either else 1.0
