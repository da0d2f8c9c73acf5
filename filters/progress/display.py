"""A run's progress on the standard error: a bar, or plain lines where that is a file or a pipe."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event
from tqdm import tqdm

from fewview.pipeline.runtime.work import Meter, running_meter

from . import stages

_COMPILING = "Compiling, only this once"
_SETTLED = 2.0  # seconds of work, before which the pace is mostly that of loading libraries
QUIET = 30.0  # the fewest seconds between two lines of a log
_PATIENCE = 20  # A line that would tell nothing much waits so many times as long.
_MUCH = 10  # percent


@contextmanager
def showing_progress(at_once: bool = False) -> Iterator[None]:
    """Show the work that is done within. Unless `at_once`, a short run adds nothing to a log."""
    if running_meter():  # It is a part of a larger run.
        yield
        return
    with ExitStack() as stack:
        # A notebook is no terminal, but it does redraw a line.
        if sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            shape = "{desc:<31} {n:3d}%|{bar}| {elapsed}{postfix}"
            bar = tqdm(total=100, bar_format=shape, leave=False, miniters=0, dynamic_ncols=True)
            show: Callable[[Meter], None] = _Bar(stack.enter_context(bar))
        else:
            show = _Lines(at_once)
        stack.enter_context(metered(Meter(show)))
        yield


@contextmanager
def metered(meter: Meter) -> Iterator[None]:
    with meter.running(), event.install_listener("numba:compile", _Compilations(meter)):
        yield


def percent_of(meter: Meter) -> int:
    return min(math.floor(100 * meter.fraction), 99)


def time_left(meter: Meter) -> float | None:
    """In seconds; None while it would be a mere guess."""
    is_early = meter.stage in (stages.SIMULATING, stages.CHECKING) and not meter.parts
    return None if is_early or meter.done < _SETTLED else meter.seconds_left


def in_words(seconds: float) -> str:
    """No more exactly than it can be known."""
    if seconds < 90:
        return f"{max(round(seconds / 5) * 5 if seconds > 20 else round(seconds), 1)} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


def _details(meter: Meter) -> list[str]:
    left = None if meter.is_compiling else time_left(meter)
    return [*meter.parts, *([] if left is None else [f"about {in_words(left)} left"])]


class _Bar:
    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def __call__(self, meter: Meter) -> None:
        bar, title = self._bar, _COMPILING if meter.is_compiling else meter.stage
        # The name of a stage must be up before its long first step, or before the compiler's.
        is_new = title != bar.desc and (meter.is_compiling or bar.desc != _COMPILING)
        bar.set_description_str(title, refresh=False)
        bar.set_postfix_str(", ".join(_details(meter)), refresh=False)
        if not bar.update(percent_of(meter) - bar.n) and is_new:
            bar.refresh()


class _Lines:
    def __init__(self, at_once: bool) -> None:
        self._when, self._stage, self._percent = -math.inf if at_once else 0.0, "", 0

    def __call__(self, meter: Meter) -> None:
        silence, percent = meter.seconds - self._when, percent_of(meter)
        has_moved = meter.stage != self._stage or percent >= self._percent + _MUCH
        if meter.stage and sys.stderr and silence >= QUIET * (1 if has_moved else _PATIENCE):
            self._when, self._stage, self._percent = meter.seconds, meter.stage, percent
            line = ", ".join([f"{percent:3d}% {meter.stage}", *_details(meter)])
            print(line, file=sys.stderr, flush=True)


class _Compilations(event.Listener):
    """Numba tells only of kernels that are not in its cache. One may call for others."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._depth = meter, 0

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._meter.compiling(True)

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._meter.compiling(False)
