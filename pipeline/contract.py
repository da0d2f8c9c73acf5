"""What every filter promises, as a test."""

from typing import Any

import numpy as np

from .filter import Filter
from .image import Image
from .linear import LinearFilter
from .update import upstream_first


def check_filter(connected: Filter, *, tolerance: float = 1e-4, seed: int = 0) -> None:
    """Raise an AssertionError if a filter, given with small inputs, breaks the contract.

    It must know its grid without computing, run once and only when stale, leave its inputs and
    earlier results alone, give the same result again, and give for a region what the whole has
    there. A `LinearFilter` must be linear, and its adjoint its transpose. `tolerance` is relative.
    """
    name, random, started = type(connected).__name__, np.random.default_rng(seed), []

    def require(holds: Any, fault: str) -> None:
        if not holds:
            raise AssertionError(f"{name} {fault}.")

    def close(found: np.ndarray, expected: np.ndarray, scale: np.ndarray) -> bool:
        limit = tolerance * float(np.nanmax(abs(scale.astype(float))))
        return found.shape == expected.shape and np.allclose(found, expected, 0, limit, True)

    images = {key: node.update() for key, node in connected.inputs.items()}
    kept = {key: image.to_numpy() for key, image in images.items()}
    subject = connected(**{key: _Source(image) for key, image in images.items()})  # type: ignore[call-arg]
    for step in upstream_first(subject):
        step.observe(lambda event: started.append(event.source), "start")

    grid, components = subject.grid, subject.components
    require(not started, "computes pixels to find its grid")
    result = subject.update()
    whole = result.to_numpy()
    started.clear()
    require(result.grid.matches(grid), "gives another grid than it announced")
    require(result.components == components, "needs output_components, as it changes them")
    subject.update()
    require(not started, "is stale straight after an update; does compute set a parameter?")

    subject.release()
    require(close(subject.update().array, whole, whole), "gives another result the second time")
    require(np.array_equal(result.array, whole, True), "changes a result that it has handed out")
    for key, image in images.items():
        require(np.array_equal(image.array, kept[key], True), f"writes into its input {key}")

    for _ in range(4):
        ends = (np.sort(random.choice(n + 1, 2, replace=False)).tolist() for n in grid.shape)
        window: Any = tuple(slice(*pair) for pair in ends)
        part = connected(**images).update(window).array
        require(close(part, whole[..., *window], whole), f"differs in {window}; check its halo")

    if isinstance(subject, LinearFilter):
        first = next(iter(images.values()))
        x, x2 = (Image(random.normal(size=first.shape), grid=first.grid) for _ in range(2))
        y = Image(random.normal(size=whole.shape), grid=grid)
        Ax, Ax2, mixed = (subject(v).update().array for v in (x, x2, x - 2 * x2))
        require(close(mixed, Ax - 2 * Ax2, Ax), "is not linear")
        for probe in (y, Image(Ax, grid=grid)):  # The second shows a wrong scale at any size.
            back = subject.T(probe).update().array
            require(back.shape == x.shape, "has an adjoint that does not lead back to its input")
            there, here = (
                np.vdot(Ax.astype(float), probe.array),
                np.vdot(back.astype(float), x.array),
            )
            limit = tolerance * np.linalg.norm(Ax) * np.linalg.norm(probe.array)
            require(abs(there - here) <= limit, f"has a wrong adjoint: {there:g} against {here:g}")


class _Source(Filter):
    """Stands upstream, to tell when pixels are asked for."""

    halo = 0

    def compute(self, image: Image) -> Image:
        return image
