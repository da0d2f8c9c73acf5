"""ADMM for least squares with any sum of penalties (Wang 2016, section 6.2.1)."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fewview.geometry import Grid
from fewview.pipeline import Image, LinearFilter, Node, Operator, Parameter, checks
from fewview.pipeline.runtime.pixelwise import norm, squared

from ..simulation.constant import Constant
from ..solvers.conjugate_gradient import ConjugateGradient
from ..solvers.iterative import Part, now, part
from ..solvers.preconditioner import SliceConvolution, slice_symbol
from .fdk import FDK
from .iterative import IterativeReconstruction, Step, relative_change

_RELAXATION = 1.5
# The linear step may be rough, but with over-relaxation one much rougher than this diverges.
_CG_TOLERANCE, _CG_ITERATIONS = 0.2, 20
# ADMM is only sure to converge once beta stands still.
_BALANCE_EVERY, _BALANCE_UNTIL = 5, 200


@dataclass(frozen=True)
class Penalty:
    """A term J(Kf) of the cost, where K is `operator`.

    `proximal(v, t)` is the pipeline for the g that minimises t J(g) + |g - v|² / 2, and
    `cost(Kf)` the value of J.
    """

    operator: Operator | LinearFilter
    proximal: Callable[[Node, float], Node]
    cost: Callable[[Image], float] = lambda _: 0.0


class ADMM(IterativeReconstruction):
    """Minimise mu/2 |Rf - p|² + the `penalties` of a subclass.

    The result depends on `mu` alone. `beta` sets the speed; unless given, it starts from the range
    of grey values and then keeps the primal and dual residuals in balance.
    """

    mu: Parameter[Any] = Parameter(check=checks.positive)
    beta: Parameter[float | None] = Parameter(default=None, check=checks.positive, kw_only=True)
    solver: Parameter[Part | None] = Parameter(default=None, check=part, kw_only=True)

    @abstractmethod
    def penalties(self, f: Node) -> list[Penalty]:
        """The terms beside the data's. `f` stands for a volume, to connect linear filters to."""

    def iterate(
        self,
        projections: Image,
        grid: Grid,
        initial: Image | None,
        disturbance: Callable[[Image], Node] | None = None,
    ) -> Iterator[Step]:
        """`disturbance(f)` is added to each new f, for the stochastic methods."""
        p, mu, volume = projections, self.mu, Constant(grid)
        R = self.projector(volume, geometry=self.geometry, detector=p.grid)
        f = now(self.finish(initial or now(FDK(p, self.geometry, grid, hann=0.5))))
        beta = first_beta = self.beta or 5 / (float(np.ptp(f.array)) or 1.0)
        splits = [_Split(penalty, f) for penalty in self.penalties(volume)]
        KtK = _total([split.K.T @ split.K for split in splits])
        symbols = slice_symbol(KtK, grid), slice_symbol(R.T @ R, grid)
        solve = self.solver or ConjugateGradient(
            KtK, iterations=_CG_ITERATIONS, tolerance=_CG_TOLERANCE
        )
        residual = now(p - R(f))

        for iteration in itertools.count(1):
            for split in splits:
                split.approach(beta)
            # Equation 6.9, solved for the step from f: a warm start that loses no digits.
            A = KtK + mu / beta * R.T @ R
            rhs = now(_total([s.K.T(s.gap) for s in splits]) + mu / beta * R.T(residual))
            del residual
            step = now(solve(rhs=rhs, operator=A, preconditioner=_inverse(symbols, mu / beta)))
            if disturbance:
                step = now(step + disturbance(now(f + step)))
            change, f = relative_change(step.array, f.array), now(f + step)
            primal, dual = np.sum([split.follow(step) for split in splits], axis=0)
            del step, rhs

            residual = now(p - R(f))
            misfit = norm(residual.array)
            cost = mu / 2 * misfit**2 + sum(split.move_to(f) for split in splits)
            yield f, {"residual": misfit, "cost": cost, "change": change, "beta": beta}

            due = iteration % _BALANCE_EVERY == 0 and iteration <= _BALANCE_UNTIL
            if due and self.beta is None and primal and dual:
                beta = _balanced(beta, primal / dual, first_beta / 2, splits)


def _balanced(beta: float, ratio: float, least: float, splits: list[_Split]) -> float:
    """A beta that brings the `ratio` of the squared residuals nearer 1. Each λ stays as it is."""
    factor = float(np.clip(ratio**0.25, max(0.5, least / beta), 2))
    for split in splits:
        split.u = now(split.u / factor)
    return beta * factor


class _Split:
    """The constraint g = Kf of one penalty, with its multiplier u = λ / β.

    Each step drops what the next does not need: these are the largest arrays of a run.
    """

    def __init__(self, penalty: Penalty, f: Image) -> None:
        self.penalty, self.K = penalty, Operator.of(penalty.operator)
        self.Kf = now(self.K(f))
        self.u = now(0 * self.Kf)

    def approach(self, beta: float) -> None:
        """Equations 6.4 and 6.5. `gap` is g - u - Kf, with g over-relaxed."""
        g = now(self.penalty.proximal(self.Kf + self.u, 1 / beta))
        self.gap = now(_RELAXATION * (g - self.Kf) - self.u)
        self._u_before = _sample(self.u)
        del self.Kf, self.u

    def follow(self, step: Image) -> tuple[float, float]:
        """Equations 6.7 and 6.8, u ← u - (g - Kf). Gives the primal and dual residual, squared."""
        K_step = now(self.K(step))
        self.u = now(K_step - self.gap)
        del self.gap
        return squared(_sample(self.u) - self._u_before), squared(_sample(K_step))

    def move_to(self, f: Image) -> float:
        """Take up the new f, and return its penalty."""
        self.Kf = now(self.K(f))
        return self.penalty.cost(self.Kf)


def _sample(image: Image) -> np.ndarray:
    """Enough planes to compare two norms."""
    return image.array[..., :: max(image.size[2] // 16, 1), :, :].copy("K")


def _total(terms: list[Any]) -> Any:
    return sum(terms[1:], terms[0])


def _inverse(symbols: tuple[np.ndarray, np.ndarray], weight: float) -> SliceConvolution:
    symbol = symbols[0] + weight * symbols[1]
    floor = 1e-6 * symbol.max() or 1.0
    return SliceConvolution(symbol=(1 / np.maximum(symbol, floor)).astype(np.float32))
