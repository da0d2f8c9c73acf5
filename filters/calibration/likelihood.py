"""Moving the two-phase model up the likelihood of the data, while sampling (stochastic EM)."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fewview.pipeline.runtime.layout import flat

from ..model.problem import Problem, mean_weight
from ..model.two_phase import Beam, TwoPhaseModel
from ..priors.level_set_field import local_mean
from ..priors.random_field import RandomField
from ..solvers.field.posterior import Posterior
from ..solvers.field.sampler import DAMPED, THINNING, FieldSampler

NARROWEST = 0.9  # Below this width in voxels, a field is no smoother than noise.
# A hardening that changes the longest path by less is as much as chance gives, and does not matter.
_LEAST_HARDENING = 0.04


class _Means(NamedTuple):
    fraction: np.ndarray
    paths: np.ndarray
    variance: float  # of the residuals of the rays through the upper phase
    contrast_gradient: float  # in proportion to the cost's
    products: np.ndarray  # see `RandomField.width_gradient`


class ModelFit(FieldSampler):
    """A sampler whose model can be improved."""

    def __init__(
        self, problem: Problem, model: TwoPhaseModel, pilot: np.ndarray, seed: int
    ) -> None:
        super().__init__(problem, model, pilot, seed)
        # A pilot volume gives the level to a few percent, but the widths only to tens of percent.
        self._contrast, self._widths = _Rprop(0.03, 0.08), WidthSteps()

    def improve(self, steps: int, fixed: Collection[str]) -> None:
        """Sample, then move what is not `fixed` up the likelihood of the data, whatever the field.

        The gradient of that likelihood is the mean of each sample's (Fisher's identity).
        """
        model, contrast = self.model, np.float32(self.model.contrast)
        means = self._means(self.posterior(), steps)
        if "sigma" not in fixed and means.variance:
            model = replace(model, sigma=means.variance**0.5)
        if "beam_hardening" not in fixed and means.paths.any():
            predicted = float(contrast) * means.paths.astype(float)
            model = replace(model, beam=_fitted_beam(self.problem, model, predicted))
        if "levels" not in fixed:
            factor = self._contrast.factors(-means.contrast_gradient)
            model = replace(model, high=model.low + float(contrast * factor))
        if "width" not in fixed:
            model = replace(model, widths=self._widths.after(self.field, means.products))
        # The same mass at a higher level fills less.
        filled = means.fraction * np.float32(self.model.contrast / model.contrast)
        self.model, self.field = model, self.field.with_widths(model.widths)
        self.fraction, self.mean = means.fraction, local_mean(filled, self.field.widths)

    def _means(self, posterior: Posterior, steps: int) -> _Means:
        """Over the last two thirds of a run; in the first, the chain answers the last change."""
        chain, counted = self.chain, steps - steps // 3
        fraction, products = np.zeros_like(self.fraction), np.zeros_like(chain.z)
        paths, gradient, variances = np.zeros_like(posterior.problem.measured), 0.0, []
        for count, state in enumerate(chain.run(posterior, steps, DAMPED)):
            if count < steps - counted:
                continue
            paths += state.paths
            products += state.data_gradient * chain.z
            gradient += float(np.vdot(flat(state.weighted), flat(state.paths)))
            if (steps - 1 - count) % THINNING == 0:
                fraction += state.values
                crossing = flat(state.residual)[flat(state.paths) > 0]
                variances.append(float(np.mean(crossing**2)) if crossing.size else 0.0)
        count = len(variances)
        return _Means(fraction / count, paths / counted, sum(variances) / count, gradient, products)


@dataclass
class _Rprop:
    """Steps in logs by a gradient's sign, which shrink when it turns (Riedmiller and Braun 1993).

    Samples lean towards the model that they were drawn from, so the gradient's size says little.
    """

    steps: Any
    largest: float
    last: Any = 0.0

    def factors(self, slopes: Any) -> Any:
        turned, self.last = np.sign(slopes) * self.last, np.sign(slopes)
        growth = np.choose(turned.astype(int) + 1, [0.55, 1, 1.3])
        self.steps = np.minimum(self.steps * growth, self.largest)
        return np.exp(self.last * self.steps)


class WidthSteps(_Rprop):
    def __init__(self) -> None:
        super().__init__(0.12, 0.25)

    def after(self, field: RandomField, products: np.ndarray) -> tuple[float, ...]:
        """The next widths; see `RandomField.width_gradient` for the products."""
        factors = self.factors(-field.width_gradient(products))
        return tuple(np.maximum(field.widths * factors, NARROWEST).tolist())


def _fitted_beam(problem: Problem, model: TwoPhaseModel, predicted: np.ndarray) -> Beam:
    """Fit what the `predicted` projections leave of the measured ones by a parabola in them."""
    beam, root = model.beam, flat(problem.root_weights)
    left, paths = (
        flat(values)[root > 0] / root[root > 0]
        for values in (-model.excess(problem).compare(predicted), predicted)
    )
    # An offset shows in the rays that miss the object, if they are many and it passes 4 errors.
    air = paths <= 1e-3 * paths.max()
    offset = float(left[air].mean()) if air.mean() > 0.02 and not model.low else 0.0
    error = model.sigma / math.sqrt(mean_weight(problem) * (air.sum() + 1))
    if not beam.air and abs(offset) < 4 * error:
        offset = 0.0
    x = paths[~air] / paths.max()
    [_, square], *_ = np.linalg.lstsq(np.column_stack([x, x * x]), left[~air] - offset)
    longest = float(np.quantile(problem.projections.array, 0.999)) or 1.0
    # The correction keeps the overall scale, so that a change of it counts for this much less.
    hardening = beam.hardening - square / longest**2 * (1 + beam.hardening * longest) ** 2
    if hardening * longest < _LEAST_HARDENING:
        hardening = 0.0
    # A correction that more than triples the longest path is a runaway, not a real beam.
    return replace(beam, air=beam.air + offset, hardening=float(min(hardening, 2 / longest)))
