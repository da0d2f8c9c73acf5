"""The meter of a run's work, on a clock that the tests turn."""

import threading

import pytest

from fewview.pipeline.runtime import threads
from fewview.pipeline.runtime.work import Meter, begin, expect, in_parts, reached, revise, worked


class Clock:
    now = 0.0

    def __call__(self):
        return self.now

    def work(self, amount, pace=2):
        for _ in range(amount):
            self.now += pace
            worked(1)


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def meter(clock):
    with (meter := Meter(lambda _: None, clock)).running():
        yield meter


def test_a_right_forecast_gives_the_share_of_the_work_and_the_time_left(meter, clock):
    expect({"a": 30, "b": 70})
    begin("a")
    clock.work(25)
    assert (meter.fraction, meter.seconds_left) == pytest.approx((0.25, 150))
    clock.now += 1000
    assert meter.fraction == pytest.approx(0.25)


def test_a_new_forecast_changes_the_speed_and_not_the_place(meter, clock):
    begin("a", 20)
    clock.work(10)
    revise("a", 10)
    assert (meter.fraction, meter.left) == pytest.approx((0.5, 100))
    clock.work(50)
    assert meter.fraction == pytest.approx(0.75)


def test_a_stage_that_overruns_still_moves_and_one_that_ends_early_is_dropped(meter, clock):
    expect({"b": 50, "c": 50})
    begin("a", 1)
    clock.work(20)
    before = meter.fraction
    clock.work(20)
    assert before + 0.1 < meter.fraction < 0.5 and meter.left > 100
    begin("b")
    begin("c")
    assert meter.left == 50


def test_neither_a_slow_start_nor_compiling_spoils_the_pace(meter, clock):
    begin("a", 110)
    clock.work(10, pace=100)
    clock.work(40)
    before = meter.fraction
    meter.compiling(True)
    clock.now += 500
    meter.compiling(False)
    assert meter.fraction > before
    clock.work(10)
    assert meter.seconds_left == pytest.approx(100)


def test_a_fraction_stands_for_work_done_elsewhere_and_corrects_the_forecast(meter, clock):
    begin("elsewhere", 40)
    reached("elsewhere", 0.25)
    reached("another", 0.9)
    assert (meter.done, meter.left) == pytest.approx((10, 30))
    begin("here", 10)
    clock.work(81)
    reached("here", 0.81)
    assert 15 < meter.left <= 19


def test_later_parts_are_expected_to_take_as_long_as_the_earlier_did(meter, clock):
    seen = []
    for _ in in_parts("all", "scan", "abcd", [10] * 4):
        begin("one", 30)
        seen.append((*meter.parts, meter.left))
        next(in_parts("one", "slab", "xy", [15, 15]))  # which fails, and is never finished
        clock.work(30)
    assert seen == [(f"scan {n} of 4", pytest.approx(30 * (5 - n))) for n in (1, 2, 3, 4)]
    assert not meter.parts


def test_other_threads_count_but_do_not_draw(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    drawn = []
    with (meter := Meter(lambda _: drawn.append(threading.get_ident()))).running():
        threads.in_threads(lambda start, stop: worked(1), 2)
    assert meter.done == 2 and drawn == [threading.get_ident()]
