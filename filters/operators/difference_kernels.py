"""Forward differences and their transposes, on memory laid out as [z, x, y].

Each plane is one flat run, so the loops vectorise however few slices there are. `along_y` holds
the weight of each voxel's difference to the next in y, which is zero in the last slice.
"""

import numpy as np

from fewview.pipeline.runtime.threads import inlined, kernel

Stencil = tuple[np.float32, np.ndarray, np.float32, int]  # the weights along x, y and z, and ny


@kernel
def gradient(f: np.ndarray, stencil: Stencil, out: np.ndarray, start: int, stop: int) -> None:
    wx, along_y, wz, ny = stencil
    for z in range(start, stop):
        here, above = f[z], f[min(z + 1, len(f) - 1)]
        gx, gy, gz = out[0, z], out[1, z], out[2, z]
        right, up = here[ny:], here[1:]
        for i in range(len(right)):
            gx[i] = wx * (right[i] - here[i])
        gx[len(right) :] = 0
        for i in range(len(up)):
            gy[i] = along_y[i] * (up[i] - here[i])
        gy[-1] = 0
        for i in range(len(here)):
            gz[i] = wz * (above[i] - here[i])


@kernel
def divergence(g: np.ndarray, stencil: Stencil, out: np.ndarray, start: int, stop: int) -> None:
    wx, along_y, wz, ny = stencil
    for z in range(start, stop):
        gx, gy, gz, below, result = g[0, z], g[1, z], g[2, z], g[2, max(z - 1, 0)], out[z]
        w_here = wz if z + 1 < len(out) else np.float32(0)
        w_below = wz if z > 0 else np.float32(0)
        for i in range(len(result)):
            result[i] = w_here * gz[i] - w_below * below[i] + along_y[i] * gy[i]
        _add_product(result[1:], along_y, gy, np.float32(-1))
        _add_scaled(result[: len(result) - ny], gx, wx)
        _add_scaled(result[ny:], gx, -wx)


@kernel
def gradient_gram(f: np.ndarray, stencil: Stencil, out: np.ndarray, start: int, stop: int) -> None:
    wx, along_y, wz, ny = stencil
    for z in range(start, stop):
        below, here, above, result = f[max(z - 1, 0)], f[z], f[min(z + 1, len(f) - 1)], out[z]
        for i in range(len(here)):
            result[i] = wz * wz * ((here[i] - below[i]) + (here[i] - above[i]))
        right, up, to_right, to_up = here[ny:], here[1:], result[ny:], result[1:]
        for i in range(len(right)):
            result[i] += wx * wx * (here[i] - right[i])
        for i in range(len(right)):
            to_right[i] += wx * wx * (right[i] - here[i])
        if ny > 1:
            for i in range(len(up)):
                result[i] += along_y[i] * along_y[i] * (here[i] - up[i])
            for i in range(len(up)):
                to_up[i] += along_y[i] * along_y[i] * (up[i] - here[i])


@inlined
def _add_scaled(target: np.ndarray, values: np.ndarray, weight: np.float32) -> None:
    for i in range(len(target)):
        target[i] += weight * values[i]


@inlined
def _add_product(target: np.ndarray, a: np.ndarray, b: np.ndarray, weight: np.float32) -> None:
    for i in range(len(target)):
        target[i] += weight * a[i] * b[i]
