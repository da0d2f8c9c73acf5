"""The guard against NaN and infinity."""

import math

import numpy as np

from fewview.geometry import InputError
from fewview.pipeline import Image
from fewview.pipeline.runtime.pixelwise import norm


def check_finite(image: Image, what: str) -> None:
    if image.array.dtype.kind == "f" and not math.isfinite(norm(image.array)):
        wrong = ~np.isfinite(image.array)
        first = [int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape)]
        raise InputError(
            f"{what}: {wrong.sum()} values are NaN or infinite, the first at index {first}. "
            "Repair or replace them first."
        )
