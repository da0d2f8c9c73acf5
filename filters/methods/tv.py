"""Total variation by ADMM, with and without a box (Wang 2016, chapters 4 and 6)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from fewview.pipeline import Filter, Identity, Image, Node, Parameter, checks

from ..model.problem import Problem
from ..operators.differences import Gradient
from ..operators.proximal import BoxProjection, SoftThreshold, total_variation
from ..solvers.iterative import Part, part
from .admm import ADMM, Penalty

if TYPE_CHECKING:
    from ..calibration.calibrator import Survey


RULES = ("held-out", "held-out-best", "morozov", "l-curve")


def weight_or_rule(value: Any) -> float | str:
    if isinstance(value, str) and value not in RULES:
        raise ValueError(f"a number or one of {', '.join(RULES)}")
    return value if isinstance(value, str) else checks.positive(value)


class TVADMM(ADMM):
    """Minimise mu/2 |Rf - p|² + sum |grad f|.

    `mu` is a number, or the name of one of the rules of `EstimateMu`, which use `sigma`.

    Its parts are public filters, and each can be swapped for a class or an unconnected filter
    that is called alike: `gradient(f)`, `shrink(v, threshold=)`,
    `projector(f, geometry=, detector=)` and `solver(rhs=, operator=, preconditioner=)`.
    """

    mu: Parameter[float | str] = Parameter(default=RULES[0], check=weight_or_rule)
    sigma: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)
    isotropic: Parameter[bool] = Parameter(default=True, check=bool, kw_only=True)
    gradient: Parameter[Part] = Parameter(default=Gradient, check=part, kw_only=True)
    shrink: Parameter[Part | None] = Parameter(default=None, check=part, kw_only=True)

    def completed(self, problem: Problem) -> TVADMM:
        return self._with_mu(self._survey(problem, None)) if isinstance(self.mu, str) else self

    def _survey(self, problem: Problem, box: tuple[float, float] | None) -> Survey:
        from ..calibration.calibrator import Survey

        return Survey(problem, box, sigma=self.sigma, heard=lambda: self.notify("progress"))

    def _with_mu(self, survey: Survey) -> TVADMM:
        if not isinstance(self.mu, str):
            return self
        mu = survey.mu(self.mu)
        self._outcome.estimates |= {"mu": mu, "mu_rule": self.mu, "sigma": survey.noise}
        return self(mu=mu)

    def penalties(self, f: Node) -> list[Penalty]:
        shrink = self.shrink or SoftThreshold(isotropic=self.isotropic)
        return [
            Penalty(
                self.gradient(f),
                proximal=lambda v, t: shrink(v, threshold=t),
                cost=lambda Df: total_variation(Df, self.isotropic),
            )
        ]


class TVBoxADMM(TVADMM):
    """Minimise mu/2 |Rf - p|² + sum |grad f|, with f inside `box` = (low, high).

    Unless given, the box is that of `EstimateLevels`. Beside the parts of `TVADMM` it has
    `clip(v, box=)`. That is applied to f + λc/β, as in the thesis's equation 6.5; its equation 6.6
    misprints it as f.
    """

    box: Parameter[tuple[float, float] | None] = Parameter(default=None, check=checks.interval)
    clip: Parameter[Part] = Parameter(default=BoxProjection, check=part, kw_only=True)

    def completed(self, problem: Problem) -> TVADMM:
        if self.box is not None:
            return self._with_mu(self._survey(problem, self.box))
        survey = self._survey(problem, (0, math.inf))
        box = self._outcome.estimates["box"] = survey.grey_range()
        self._outcome.levels = box if survey.is_two_phase else None
        return self._with_mu(survey.within(box))(box=box)

    def penalties(self, f: Node) -> list[Penalty]:
        inside = Penalty(Identity(), proximal=lambda v, _: self.clip(v, box=self.box))
        return [*super().penalties(f), inside]

    def finish(self, volume: Image) -> Filter:
        return self.clip(volume, box=self.box)
