"""Seeded noise on line integrals. Each view has its own stream, so parts agree with the whole."""

from abc import abstractmethod

import numpy as np

from fewview.geometry import Region
from fewview.pipeline import Filter, Image, Input, Parameter, checks
from fewview.pipeline.runtime import layout


class Noise(Filter):
    projections: Input = Input()
    seed: Parameter[int] = Parameter(default=0, check=checks.at_least(0), kw_only=True)

    @abstractmethod
    def noisy(self, view: np.ndarray, random: np.random.Generator) -> np.ndarray: ...

    def input_region(self, name: str, region: Region) -> Region:
        return region

    def _computed_region(self, wanted: Region, grid: object) -> Region:
        return Region.of(self.projections.grid.shape).with_axis(0, wanted.axes[0])

    def compute(self, projections: Image, region: Region) -> np.ndarray:
        result = layout.empty(projections.shape)
        for n, view in enumerate(region.axes[0]):
            random = np.random.default_rng([self.seed, view])
            result[..., n, :, :] = self.noisy(projections.array[..., n, :, :], random)
        return result


class GaussianNoise(Noise):
    """Add white noise of standard deviation `sigma`."""

    sigma: Parameter[float] = Parameter(check=checks.non_negative)

    def noisy(self, view: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return view + self.sigma * random.standard_normal(view.shape)


class PoissonNoise(Noise):
    """Line integrals as measured with `photons` a pixel in the open beam.

    A pixel that counts none is given half a photon.
    """

    photons: Parameter[float] = Parameter(check=checks.positive)

    def noisy(self, view: np.ndarray, random: np.random.Generator) -> np.ndarray:
        counts = random.poisson(self.photons * np.exp(-view.astype(float)))
        return np.log(self.photons / np.maximum(counts, 0.5))
