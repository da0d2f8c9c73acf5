"""TVbox with noise in its iterations (Wang 2016, section 5.2.3; Sixou, Wang and Peyrin 2016)."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from fewview.pipeline import Image, Node, Parameter, checks
from fewview.pipeline.runtime.pixelwise import squared

from ..discrete.base import FromTV
from ..discrete.unit import UnitProblem
from ..methods.tv import TVBoxADMM
from ..operators.differences import Gradient
from ..projection.arrays import as_image
from ..solvers.conjugate_gradient import ConjugateGradient
from .driver import IntermittentDiffusion
from .noise import GradientNoise, NoiseTerm, TopologicalNoise, WaveletNoise

_TIME_STEP = 0.1
VARIANTS = ("A0", "A1", "A2", "A3", "A4", "A5")


def _terms(value: Any) -> tuple[NoiseTerm, ...]:
    terms = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(term, NoiseTerm) for term in terms):
        raise ValueError("noise terms, such as [GradientNoise(), TopologicalNoise()]")
    return terms


class StochasticTV(IntermittentDiffusion, FromTV):
    """Restart TVbox from its own segmentation, with noise added to its iterates.

    The `variant` names the noise: A0 none; A1 `GradientNoise`; A2 `WaveletNoise`; A3 and A4 those
    with `TopologicalNoise`; A5 is A4 with the microlocal filter. Or give your own `noise` terms.
    The thesis publishes no strengths. Here they are in units of the contrast, and each iteration
    draws a factor from 1/3 to 3 for each term, so the data choose among them.
    """

    variant: Parameter[str] = Parameter(default="A4", check=checks.one_of(*VARIANTS), kw_only=True)
    noise: Parameter[tuple[NoiseTerm, ...] | None] = Parameter(
        default=None, check=_terms, kw_only=True
    )
    strength: Parameter[float] = Parameter(default=0.1, check=checks.positive, kw_only=True)

    def flow(self, unit: UnitProblem, start: np.ndarray | None, random: np.random.Generator) -> Any:
        terms: dict[str, list[NoiseTerm]] = {
            "A0": [],
            "A1": [GradientNoise()],
            "A2": [WaveletNoise()],
            "A3": [GradientNoise(), TopologicalNoise()],
            "A4": [WaveletNoise(), TopologicalNoise()],
            "A5": [WaveletNoise(geometry=self.geometry), TopologicalNoise()],
        }
        chosen = terms[self.variant] if self.noise is None else self.noise
        scaled = [term(strength=term.strength * self.strength) for term in chosen]
        return _Flow(unit, self._tv_start(unit, start), float(self.mu), scaled, random)


class _Flow:
    def __init__(
        self,
        unit: UnitProblem,
        start: np.ndarray,
        mu: float,
        terms: list[NoiseTerm],
        random: np.random.Generator,
    ) -> None:
        self.start, self._unit, self._terms, self._random = start, unit, terms, random
        box = unit.low, unit.low + unit.contrast
        rough = ConjugateGradient(Gradient(), iterations=2, tolerance=0.2)
        self._admm = TVBoxADMM(**vars(unit.problem), mu=mu, box=box, solver=rough)

    def diffuse(self, labels: np.ndarray, steps: int) -> Iterator[np.ndarray]:
        factors = 3 ** self._random.uniform(-1, 1, len(self._terms))

        def increment(f: Image) -> Node:
            """The last term of equation 5.15, by Euler and Maruyama."""
            draws = self._draws(self._unit.share(f).clip(0, 1))
            scale = self._unit.contrast * math.sqrt(_TIME_STEP)
            return sum((scale * float(a) * d for a, d in zip(factors, draws, strict=True)), 0 * f)

        return (u for u, _ in islice(self._run(labels, increment), steps if self._terms else 0))

    def settle(self, labels: np.ndarray) -> Iterator[np.ndarray]:
        for u, change in islice(self._run(labels), 100):
            yield u
            if change < 0.01:
                return

    def _run(
        self, labels: np.ndarray, noise: Callable[[Image], Node] | None = None
    ) -> Iterator[tuple[np.ndarray, float]]:
        unit = self._unit
        steps = self._admm.iterate(unit.problem.projections, unit.grid, unit.volume(labels), noise)
        return ((unit.share(f), record["change"]) for f, record in steps)

    def _draws(self, u: np.ndarray) -> Iterator[Node]:
        image = as_image(u, self._unit.grid)
        for term in self._terms:
            draw = term(image, seed=int(self._random.integers(2**62)))
            if "pull" in term._fields:
                pull = self._unit.back(self._unit.residual(u))
                size = math.sqrt(squared(pull) / pull.size) or 1.0
                draw.pull = as_image(pull / size, self._unit.grid)  # type: ignore[attr-defined]
            yield draw
