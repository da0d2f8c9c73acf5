"""The estimates that need trial reconstructions. Each works on a slab of the scan."""

from typing import TypeVar

from fewview.geometry import ConeBeamGeometry, Grid
from fewview.pipeline import Estimator, Image, Input, Parameter, checks

from ..analysis.finite import check_finite
from ..methods.tv import RULES
from ..model.problem import Problem
from ..projection.projectors import check_views
from .calibrator import POSITIVE, Survey

T = TypeVar("T")


class _FromTrials(Estimator[T]):
    projections: Input = Input(stack=True)
    geometry: Parameter[ConeBeamGeometry] = Parameter(check=checks.geometry)
    grid: Parameter[Grid] = Parameter(check=checks.volume_grid)
    sigma: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)

    def validate(self) -> None:
        check_views(self.projections, self.geometry)

    def _survey(self, projections: Image, box: tuple[float, float] | None = POSITIVE) -> Survey:
        check_finite(projections, "The projections")
        return Survey(Problem(projections, self.geometry, self.grid), box, sigma=self.sigma)


class EstimateMu(_FromTrials[float]):
    """The weight of the data for TV within `box`, or for plain TV, by a rule.

    "held-out-best" best foretells a tenth of the views from the others, and suits grey values.
    "held-out" is up to √2 smoother, within a standard error, and suits segmenting. "morozov" leaves
    a misfit equal to the noise, to 1%, and "l-curve" takes the corner of misfit against TV.
    """

    rule: Parameter[str] = Parameter(default=RULES[0], check=checks.one_of(*RULES), kw_only=True)
    box: Parameter[tuple[float, float] | None] = Parameter(
        default=None, check=checks.interval, kw_only=True
    )

    def compute(self, projections: Image) -> float:
        return self._survey(projections, self.box).mu(self.rule)


class EstimateLevels(_FromTrials[tuple[float, ...]]):
    """The attenuation of the two phases, as (low, high): the most likely under `FieldLevelSet`.

    For an object with more levels it is a box that holds them all, unless their `count` is given.
    """

    count: Parameter[int | None] = Parameter(default=None, check=checks.at_least(2), kw_only=True)

    def compute(self, projections: Image) -> tuple[float, ...]:
        survey = self._survey(projections)
        return survey.phases(self.count) if self.count else survey.grey_range()


class EstimateBeamHardening(_FromTrials[float]):
    """The `a` that makes p + a p² proportional to the paths through a two-phase object.

    It is 0 if it would change the longest path by under 4%. See `BeamHardeningCorrection`.
    """

    def compute(self, projections: Image) -> float:
        return self._survey(projections).fit.model.hardening
