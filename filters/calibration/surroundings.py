"""What a sample holds beside one even level of bone: soft matter, and uneven mineral."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from fewview.pipeline import Image

from ..model.problem import Problem, without
from ..model.spectra import squared_frequencies
from ..model.two_phase import TwoPhaseModel
from ..priors.random_field import RandomField
from ..solvers.tv.pilot import Pilots
from .mu import first_guess
from .scanner_steps import ideal_of, scanner_of

_TOLERANCE, _TV_STEPS = 2e-2, 15  # of the TV volume in each round
_SOFT = 0.3  # Soft matter stays within this fraction of the contrast of its level, to hide no bone.
_FLATTER = 0.6  # Its mu is this fraction of the first guess, so that it takes up no streaks.
_SPECK = 7  # voxels; a wider trabecula is not missed
_FAINT = 0.04  # of the contrast; soft matter that is fainter nearly everywhere is air
# The mineral of bone varies by about this fraction, over about so many voxels.
_UNEVEN, _UNEVEN_WIDTH = 0.08, 5.0
_CG_STEPS = 5  # for the mineral in each round; the next one goes on from there


class SoftMatter:
    """A TV volume that lies under the bone too. `fringes` is its own L², in pixels²."""

    def __init__(self, model: TwoPhaseModel, fringes: float) -> None:
        self.fringes, self.is_air = fringes, False
        self.volume: Image | None = None
        self.spectra: np.ndarray | float = 0.0  # of its line integrals
        self._solve = Pilots((0, model.low + _SOFT * model.contrast), _TOLERANCE)

    def seen(self, problem: Problem, own: np.ndarray | None = None) -> np.ndarray:
        """The spectra that would look the same with the scanner's fringes, which are the bone's."""
        k2 = squared_frequencies(problem.projections.shape[1:])
        more = (1 + self.fringes * k2) / (1 + scanner_of(problem).fringes ** 2 * k2)
        return np.broadcast_to(
            (self.spectra if own is None else own) * more, problem.projections.shape
        )

    def without_specks(self, problem: Problem) -> None:
        """Give up what may be small trabeculae that the field has missed."""
        if self.volume:
            opened = ndimage.grey_opening(self.volume.array, (_SPECK, 1, _SPECK))
            self.spectra = ideal_of(problem, opened)

    def fit(self, problem: Problem, bone: np.ndarray, model: TwoPhaseModel) -> None:
        """To what the line integrals of the `bone` leave."""
        if self.is_air:
            return
        problem = without(problem, bone)
        own = replace(problem, scanner=replace(scanner_of(problem), fringes=self.fringes**0.5))
        mu, most = _FLATTER * first_guess(own, model.sigma), _TV_STEPS * (1 if self.volume else 2)
        self.volume = self._solve(own, mu, self.volume, most)
        self.is_air = bool(np.quantile(self.volume.array, 0.98) < _FAINT * model.contrast)
        self.volume = None if self.is_air else self.volume
        self._project(problem)

    def change_views(self, problem: Problem) -> None:
        self._solve = Pilots(self._solve.box, _TOLERANCE)  # Its multipliers were the old views'.
        self._project(problem)

    def _project(self, problem: Problem) -> None:
        self.spectra = ideal_of(problem, self.volume.array) if self.volume else 0.0


class Mineral:
    """A smooth factor on the bone's level. `excess` is the attenuation per mm that it adds."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._field, self.unevenness = RandomField(shape, [_UNEVEN_WIDTH] * 3), 0.0
        self._z: np.ndarray | None = None
        self.excess: np.ndarray | float = 0.0
        self.spectra: np.ndarray | float = 0.0

    def fit(self, problem: Problem, bone: np.ndarray, precision: np.ndarray | float) -> None:
        """The most likely factor, for a problem that holds just this volume of `bone`."""
        if not bone.any():
            return
        G, scale = self._field, _UNEVEN * bone

        def back(residual: np.ndarray) -> np.ndarray:
            return G.analyse(scale * problem.back(residual * precision)).ravel()

        def curvature(z: np.ndarray) -> np.ndarray:
            return z + back(problem.forward(scale * G.synthesise(z.reshape(G.shape))))

        pull = -back(problem.residual(bone))
        normal = LinearOperator((pull.size, pull.size), curvature, dtype=np.float32)
        self._z = cg(normal, pull, self._z, maxiter=_CG_STEPS)[0]
        factor = G.synthesise(self._z.reshape(G.shape))
        factor -= np.average(factor, weights=bone)  # The mean is the contrast's part.
        self.unevenness = _UNEVEN * float(np.average(factor**2, weights=bone)) ** 0.5
        self.excess = scale * factor
        self.project(problem)

    def project(self, problem: Problem) -> None:
        if isinstance(self.excess, np.ndarray):
            self.spectra = ideal_of(problem, self.excess)
