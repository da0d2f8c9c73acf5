"""The faults of a scanner that show with any object, fitted together with a TV volume."""

import math
from collections.abc import Callable, Collection

from fewview.pipeline import Image

from ..model.problem import Problem
from ..model.terms import ESTIMABLE
from ..solvers.tv.pilot import Pilots
from . import scanner_steps as steps
from .faults import PLAIN_BLUR
from .mu import first_guess
from .noise import noise_of

FOUND_WITH_TV = ESTIMABLE - {"halo", "fringes", "beam_hardening"}
_ROUNDS, _STEPS, _TOLERANCE = 14, 10, 1e-2
# A blur hides noise from its first estimate, by up to this factor. A mu that followed the misfit
# any further would smooth the volume, and so raise the misfit, without end.
_HIDDEN_NOISE = 3.0


def fitted_with_tv(
    problem: Problem, free: Collection[str], callback: Callable[[], None]
) -> tuple[Problem, float, Image]:
    """The problem with the terms that are `free` estimated; its sigma; and the volume.

    Only two phases tell how sharp an edge should be. So the blur is the one that the noise shows,
    and there is no estimate of a halo, of fringes or of hardening.
    """
    problem = steps.changed(problem, free, air_offset=steps.air_offset(problem))
    solve, noise, volume = Pilots((0, math.inf), _TOLERANCE), noise_of(problem), None
    sigma, early = noise, {*free} - {"noise_spectrum"}
    for count in range(_ROUNDS):
        mu = first_guess(problem, min(sigma, _HIDDEN_NOISE * noise))
        volume = solve(problem, mu, volume, _STEPS if count else math.inf)
        ideal = steps.ideal_of(problem, volume.array)
        problem = steps.realigned(problem, free, ideal, (sigma or 1) ** -2)
        if count == _ROUNDS // 2 and steps.counts_photons(problem, ideal):
            problem = steps.changed(problem, free, photon_weights=True)
            noise = noise_of(problem)
        power = steps.power_of(steps.residual_of(problem, ideal))
        coloured, _ = steps.with_noise(problem, free, power)
        problem, sigma = steps.with_noise(problem, early, power)
        callback()
    # TV's own misfit colours the residual a little, so only a plain blur is taken.
    if (blur := steps.least_blur(steps.scanner_of(coloured))) > PLAIN_BLUR:
        problem = steps.changed(coloured, free, blur=blur)
    assert volume
    return problem, sigma, volume
