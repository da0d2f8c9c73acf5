"""What every filter promises, as a test."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .filter import Filter
from .image import Image
from .linear import LinearFilter
from .runtime.pixelwise import dot, norm
from .update import upstream_first


def check_filter(connected: Filter, *, tolerance: float = 1e-4, seed: int = 0) -> None:
    """Raise an AssertionError if a filter, given with small inputs, breaks the contract.

    It must know its grid without computing, run once and only when stale, leave its inputs and
    earlier results alone, give the same result again, and give for a region what the whole has
    there. A `LinearFilter` must be linear, and its adjoint its transpose. `tolerance` is relative.
    """
    images = {key: node.update() for key, node in connected.inputs.items()}
    check = _Check(connected, images, tolerance, np.random.default_rng(seed))
    whole = check.updates()
    check.regions(whole)
    if isinstance(connected, LinearFilter):
        check.linearity(connected(**images), whole)


@dataclass
class _Check:
    connected: Filter
    images: dict[str, Image]
    tolerance: float
    random: np.random.Generator

    def updates(self) -> np.ndarray:
        """Returns the whole output."""
        kept, started = {key: image.to_numpy() for key, image in self.images.items()}, []
        subject = self.connected(**{key: _Source(image) for key, image in self.images.items()})  # type: ignore[call-arg]
        for step in upstream_first(subject):
            step.observe(lambda event: started.append(event.source), "start")

        require, grid, components = self._require, subject.grid, subject.components
        require(not started, "computes pixels to find its grid")
        result = subject.update()
        whole = result.to_numpy()
        started.clear()
        require(result.grid.matches(grid), "gives another grid than it announced")
        require(result.components == components, "needs output_components, as it changes them")
        subject.update()
        require(not started, "is stale straight after an update; does compute set a parameter?")

        subject.release()
        again = subject.update().array
        require(self._close(again, whole, whole), "gives another result the second time")
        intact = np.array_equal(result.array, whole, True)
        require(intact, "changes a result that it has handed out")
        for key, image in self.images.items():
            require(np.array_equal(image.array, kept[key], True), f"writes into its input {key}")
        return whole

    def regions(self, whole: np.ndarray) -> None:
        for _ in range(4):
            ends = (np.sort(self.random.choice(n + 1, 2, replace=False)) for n in whole.shape[-3:])
            window: Any = tuple(slice(*pair.tolist()) for pair in ends)
            part = self.connected(**self.images).update(window).array
            alike = self._close(part, whole[..., *window], whole)
            self._require(alike, f"differs in {window}; check its halo")

    def linearity(self, A: LinearFilter, whole: np.ndarray) -> None:
        first, require = next(iter(self.images.values())), self._require
        x, x2 = (Image(self.random.normal(size=first.shape), grid=first.grid) for _ in range(2))
        y = Image(self.random.normal(size=whole.shape), grid=A.grid)
        Ax, Ax2, mixed = (A(v).update().array for v in (x, x2, x - 2 * x2))
        require(self._close(mixed, Ax - 2 * Ax2, Ax), "is not linear")
        for probe in (y, Image(Ax, grid=A.grid)):  # The second shows a wrong scale at any size.
            back = A.T(probe).update().array
            require(back.shape == x.shape, "has an adjoint that does not lead back to its input")
            there, here = dot(Ax, probe.array), dot(back, x.array)
            limit = self.tolerance * norm(Ax) * norm(probe.array)
            require(abs(there - here) <= limit, f"has a wrong adjoint: {there:g} against {here:g}")

    def _require(self, holds: Any, fault: str) -> None:
        if not holds:
            raise AssertionError(f"{type(self.connected).__name__} {fault}.")

    def _close(self, found: np.ndarray, expected: np.ndarray, scale: np.ndarray) -> bool:
        limit = self.tolerance * float(np.nanmax(abs(scale.astype(float))))
        return found.shape == expected.shape and np.allclose(found, expected, 0, limit, True)


class _Source(Filter):
    """Stands upstream, to tell when pixels are asked for."""

    halo = 0

    def compute(self, image: Image) -> Image:
        return image
