"""The passes of linearised ADMM over the volume, in place, on planes as in `difference_kernels`.

Each fills `sums` plane by plane, so that totals do not depend on the threads.
"""

import math

import numba
import numpy as np

from fewview.pipeline.runtime.threads import inlined, kernel

from ...operators.difference_kernels import Stencil

f32 = np.float32
Scalars = tuple[f32, ...]
# Reordering a sum lets its loop run in vectors.
_summing = numba.njit(fastmath={"reassoc", "contract", "nnan", "nsz"}, error_model="numpy")


@kernel
def descend(
    f: np.ndarray, force: np.ndarray, scalars: Scalars, sums: np.ndarray, start: int, stop: int
) -> None:
    """f⁺ = clip(f + τ force). f moves the relaxation times as far, and force becomes 2f⁺ - f.

    The sums are |f⁺ - f|² and |f⁺|².
    """
    for z in range(start, stop):
        sums[z, 0], sums[z, 1] = _descend(f[z], force[z], scalars)


@kernel
def ascend(
    ahead: np.ndarray,
    stencil: Stencil,
    isotropic: bool,
    w: np.ndarray,
    scalars: Scalars,
    sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """w⁺ is w + β D ahead, projected on the unit ball. The sums are |w⁺ - w|²."""
    d = np.zeros((3, ahead.shape[1]), f32)
    for z in range(start, stop):
        _differences(ahead, z, stencil, d[0], d[1], d[2])
        if isotropic:
            sums[z] = _onto_balls((w[0, z], w[1, z], w[2, z]), (d[0], d[1], d[2]), scalars)
        else:
            sums[z] = 0
            for axis in range(3):
                sums[z] += _onto_intervals(w[axis, z], d[axis], scalars)


@kernel
def variation(
    f: np.ndarray, stencil: Stencil, isotropic: bool, sums: np.ndarray, start: int, stop: int
) -> None:
    """The sums are Σ |Df|."""
    d = np.zeros((3, f.shape[1]), f32)
    for z in range(start, stop):
        _differences(f, z, stencil, d[0], d[1], d[2])
        sums[z] = _lengths(d[0], d[1], d[2], isotropic)


@_summing
def _descend(f: np.ndarray, force: np.ndarray, scalars: Scalars) -> tuple[float, float]:
    tau, low, high, relaxation = scalars
    moved, size = 0.0, 0.0
    for i in range(len(f)):
        new = min(max(f[i] + tau * force[i], low), high)
        step = new - f[i]
        f[i] = new if relaxation == 1 else f[i] + relaxation * step  # It stays in the box.
        force[i] = new + step
        moved, size = moved + np.float64(step) ** 2, size + np.float64(new) ** 2
    return moved, size


@_summing
def _onto_balls(w: tuple[np.ndarray, ...], d: tuple[np.ndarray, ...], scalars: Scalars) -> f32:
    (wx, wy, wz), (dx, dy, dz), (beta, relaxation), moved = w, d, scalars, f32(0)
    for i in range(len(dx)):
        x, y, z = wx[i] + beta * dx[i], wy[i] + beta * dy[i], wz[i] + beta * dz[i]
        scale = f32(1) / f32(math.sqrt(max(x * x + y * y + z * z, f32(1))))
        x, y, z = scale * x - wx[i], scale * y - wy[i], scale * z - wz[i]
        wx[i], wy[i], wz[i] = wx[i] + relaxation * x, wy[i] + relaxation * y, wz[i] + relaxation * z
        moved += x * x + y * y + z * z
    return moved


@_summing
def _onto_intervals(w: np.ndarray, d: np.ndarray, scalars: Scalars) -> f32:
    (beta, relaxation), moved = scalars, f32(0)
    for i in range(len(d)):
        step = min(max(w[i] + beta * d[i], f32(-1)), f32(1)) - w[i]
        w[i] += relaxation * step
        moved += step * step
    return moved


@_summing
def _lengths(x: np.ndarray, y: np.ndarray, z: np.ndarray, isotropic: bool) -> float:
    total = 0.0
    for i in range(len(x)):
        length = math.sqrt(x[i] * x[i] + y[i] * y[i] + z[i] * z[i])
        total += length if isotropic else abs(x[i]) + abs(y[i]) + abs(z[i])
    return total


@inlined
def _differences(
    f: np.ndarray, z: int, stencil: Stencil, dx: np.ndarray, dy: np.ndarray, dz: np.ndarray
) -> None:
    """Those of one plane. The entries across the border are not written."""
    along_x, along_y, along_z, ny = stencil
    here, above = f[z], f[min(z + 1, len(f) - 1)]
    right, up = here[ny:], here[1:]
    for i in range(len(right)):
        dx[i] = along_x * (right[i] - here[i])
    for i in range(len(up)):
        dy[i] = along_y[i] * (up[i] - here[i])
    for i in range(len(here)):
        dz[i] = along_z * (above[i] - here[i])
