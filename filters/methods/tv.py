"""ADMM with any priors; with total variation; and with a box too (Wang 2016, chapters 4 and 6)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from fewview.geometry import Grid, InputError
from fewview.pipeline import Filter, Image, Node, Parameter, checks

from ..calibration.calibrator import Calibrator
from ..calibration.mu import RULES, weight_or_rule
from ..model.problem import Problem
from ..operators.differences import Gradient
from ..operators.proximal import BoxProjection
from ..priors.base import Penalty, Prior, priors
from ..priors.convex import Box, Part, TotalVariation, part
from ..simulation.constant import Constant
from ..solvers.admm import admm, first_volume
from ..solvers.iterative import Step, now
from .iterative import IterativeReconstruction


class ADMM(IterativeReconstruction):
    """Minimise mu/2 |Rf - p|² plus the sum of some priors.

    Parameters
    ----------
    mu : float
        The weight of the data against the priors. Against total variation, its unit is per mm.
    beta : float, optional
        The penalty of ADMM, in mm, which sets only the speed. By default it starts from the range
        of grey values, and then keeps the primal and dual residuals in balance.
    solver : callable, optional
        A filter for the linear step, called like `ConjugateGradient` with `rhs`, `operator` and
        `preconditioner`.
    priors : sequence of Prior
        Terms of the cost, beside any that a subclass has.

    Returns
    -------
    Image
        The attenuation per mm, on `grid`.

    References
    ----------
    Wang (2016), section 6.2.1; Boyd et al. (2011).
    """

    mu: Parameter[Any] = Parameter(check=checks.positive)
    beta: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)
    solver: Parameter[Part | None] = Parameter(default=None, check=part, kw_only=True)
    priors: Parameter[tuple[Prior | Penalty, ...]] = Parameter(
        default=(), check=priors, kw_only=True
    )

    def penalties(self, f: Node) -> list[Prior | Penalty]:
        """Override to give a subclass its own priors.

        Parameters
        ----------
        f : Node
            Stands for a volume, to connect linear filters to.
        """
        return []

    def iterate(
        self,
        projections: Image,
        grid: Grid,
        initial: Image | None,
        disturbance: Callable[[Image], Node] | None = None,
    ) -> Iterator[Step]:
        """Yield each iterate with its record.

        Parameters
        ----------
        projections : Image
            The line integrals.
        grid : Grid
            The voxels to solve for, in mm.
        initial : Image or None
            The volume to start from; by default that of `FDK`.
        disturbance : callable, optional
            `disturbance(f)` is added to each new f.
        """
        if not (terms := [*self.penalties(Constant(grid)), *self.priors]):
            raise InputError("ADMM has no prior. Give `priors`, or use CGLS.")
        problem = self.problem(projections, grid)
        f = now(self.finish(initial or first_volume(problem)))
        return admm(problem, self.mu, terms, f, self.beta, self.solver, disturbance)


class TVADMM(ADMM):
    """Minimise mu/2 |Rf - p|² + Σ |grad f|.

    Its parts are public filters. Each can be replaced by a class or an unconnected filter that is
    called alike.

    Parameters
    ----------
    mu : float or str
        The weight of the data, per mm; or the name of one of the rules of `EstimateMu`.
    sigma : float, optional
        The standard deviation of the noise on a line integral, for those rules.
    isotropic : bool
        Whether |grad f| is the length of the gradient, or the sum of its absolute components.
    gradient : callable
        Called as `gradient(f)`.
    shrink : callable, optional
        Called as `shrink(v, threshold=t)`. By default it is `SoftThreshold`.

    Returns
    -------
    Image
        The attenuation per mm, on `grid`.

    References
    ----------
    Wang (2016), chapter 4.
    """

    mu: Parameter[float | str] = Parameter(default=RULES[0], check=weight_or_rule)
    sigma: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)
    isotropic: Parameter[bool] = Parameter(default=True, check=bool, kw_only=True)
    gradient: Parameter[Part] = Parameter(default=Gradient, check=part, kw_only=True)
    shrink: Parameter[Part | None] = Parameter(default=None, check=part, kw_only=True)

    def completed(self, problem: Problem) -> TVADMM:
        return self._with_mu(self._calibrator(problem, box=None, sigma=self.sigma))

    def _with_mu(self, calibrator: Calibrator) -> TVADMM:
        if not isinstance(self.mu, str):
            return self
        mu = calibrator.mu(self.mu)
        self._outcome.estimates |= {"mu": mu, "mu_rule": self.mu, "sigma": calibrator.noise}
        return self(mu=mu)

    def penalties(self, f: Node) -> list[Prior | Penalty]:
        return [TotalVariation(self.isotropic, operator=self.gradient(f), shrink=self.shrink)]


class TVBoxADMM(TVADMM):
    """Minimise mu/2 |Rf - p|² + Σ |grad f|, with f inside a box.

    Parameters
    ----------
    box : (float, float), optional
        The least and the greatest attenuation, per mm. By default it is that of `EstimateLevels`.
    clip : callable
        Called as `clip(v, box=box)`, on f + λ/β as in the thesis's equation 6.5. Its equation 6.6
        misprints that as f.

    Returns
    -------
    Image
        The attenuation per mm, on `grid`.

    References
    ----------
    Wang (2016), chapter 6.

    Examples
    --------
    >>> from fewview import filters
    >>> from fewview.geometry import ConeBeamGeometry, Grid
    >>> bone = filters.TrabecularPhantom(Grid((32, 1, 32)), pore_size=12)
    >>> geometry = ConeBeamGeometry.parallel(views=12)
    >>> sinogram = filters.ForwardProjector(bone, geometry, Grid((48, 1)))
    >>> tv = filters.TVBoxADMM(sinogram, geometry, bone.grid, mu=10, box=(0, 1))
    >>> filters.misclassification_rate(filters.GlobalThreshold(tv, 0.5), bone) < 1
    True
    """

    box: Parameter[tuple[float, float] | None] = Parameter(default=None, check=checks.interval)
    clip: Parameter[Part] = Parameter(default=BoxProjection, check=part, kw_only=True)

    def completed(self, problem: Problem) -> TVADMM:
        if self.box is not None:
            return self._with_mu(self._calibrator(problem, box=self.box, sigma=self.sigma))
        calibrator = self._calibrator(problem, sigma=self.sigma)
        box = self._outcome.estimates["box"] = calibrator.grey_range()
        self._outcome.levels = box if calibrator.is_two_phase else None
        return self._with_mu(calibrator.within(box))(box=box)

    def penalties(self, f: Node) -> list[Prior | Penalty]:
        assert self.box
        return [*super().penalties(f), Box(self.box, clip=self.clip)]

    def finish(self, volume: Image) -> Filter:
        return self.clip(volume, box=self.box)
