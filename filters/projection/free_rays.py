"""Joseph's projector for any pose: each ray steps along the axis that it follows most closely."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fewview.pipeline.runtime.threads import in_threads, kernel

from . import sheet_kernels
from .cells import POINTS
from .sheet_kernels import DEPTH, Scratch, f32
from .sheets import Family


@dataclass
class FreeRays:
    families: list[Family]

    def project(self, volume: np.ndarray, stack: np.ndarray) -> None:
        def work(start: int, stop: int) -> None:
            for family in self.families:
                part, count = slice(max(start, 0), max(stop, 0)), len(family.sheets)
                own = family._replace(sheets=family.sheets[part], courses=family.courses[part])
                if len(own.sheets):
                    sums = _new_values(own)
                    sheet_kernels.project(volume.reshape(-1), own, Scratch.of(own, 2), sums)
                    _copy(sums, stack.reshape(-1), own, True)
                start, stop = start - count, stop - count

        in_threads(work, sum(len(f.sheets) for f in self.families), stack.size * len(volume))

    def back_project(self, stack: np.ndarray, volume: np.ndarray) -> None:
        def work(family: Family, values: np.ndarray, start: int, stop: int) -> None:
            scratch = Scratch.of(family, 4)
            sheet_kernels.back_project(values, family, scratch, volume.reshape(-1), start, stop)

        for family in self.families:
            values, planes = _new_values(family), family.shape[0]
            _copy(stack.reshape(-1), values, family, False)
            in_threads(partial(work, family, values), -(-planes // DEPTH), values.size * planes)


def _new_values(family: Family) -> np.ndarray:
    return np.zeros(family.sheets["rays"].sum() + POINTS * len(family.sheets), f32)


@kernel
def _copy(source: np.ndarray, target: np.ndarray, family: Family, to_stack: bool) -> None:
    """Between a stack and the values of a family's rays, times the lengths of their steps."""
    _, _, (step, a_step, b_step), sheets, courses = family
    at = 0
    for n in range(len(sheets)):
        sheet, across, along = sheets[n], courses[n, 0], courses[n, 1]
        given = source[at if to_stack else sheet.pixel :]
        copied = target[sheet.pixel if to_stack else at :]
        a, a_spread = f32(across.slope * a_step), f32(across.spread * a_step)
        b, b_spread = f32(along.slope * b_step), f32(along.spread * b_step)
        half, bend = f32((sheet.rays - 1) / 2), f32(sheet.bend)
        for ray in range(sheet.rays):
            t = (f32(ray) - half) / (f32(1) + bend * (f32(ray) - half))
            squared = f32(step) ** 2 + (a + t * a_spread) ** 2 + (b + t * b_spread) ** 2
            copied[ray] = given[ray] * f32(math.sqrt(squared))
        at += sheet.rays + POINTS
