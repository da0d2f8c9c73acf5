"""The work that the estimates are expected to take, for a run's progress.

The counts are of a solver's steps, with the pilots and the smaller fits between those of a chain.
"""

from fewview.pipeline.runtime import work

from ..model.problem import Problem
from ..progress.stages import CHOOSING, FAULTS, LEVELS, TRIALS
from ..projection.cost import step_work
from .effort import search_length

ROUND = 90  # of a scanner's fit
_TRIALS, _CHOICE = 100, 100
FAULT_ROUNDS = 11  # in all, the restarts and the last average counted as rounds
_OVERHEAD = 1.1  # Each round of the plain field first finds the length of its steps.
# Other widths are tried until one is no better: once at least, and seldom over three times.
_REFITS = 1.7


def work_of(steps: float, problem: Problem) -> float:
    return steps * step_work(problem.geometry, problem.grid)


def expect_field_estimates(used: Problem) -> None:
    """The plain field is needed in about half of all scans."""
    steps = {TRIALS: _TRIALS, FAULTS: (FAULT_ROUNDS + 1) * ROUND, CHOOSING: _CHOICE}
    work.expect({stage: work_of(count, used) for stage, count in steps.items()})
    work.expect({LEVELS: plain_field_work(used) / 2})


def plain_field_work(used: Problem) -> float:
    steps, rounds = search_length(used)
    return work_of(_OVERHEAD * steps * (rounds + 3), used) + refits_work(used)


def refits_work(used: Problem) -> float:
    """Of the trials of widths that are still to come, however many there have been."""
    return work_of(_OVERHEAD * _REFITS * 5 * search_length(used)[0], used)
