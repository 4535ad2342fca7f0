from pathlib import Path

import pytest

from styleseg.engine.clock import SECONDS_TO_START, Clock
from styleseg.engine.stages import Each


def clock_at_half_the_guess():
    stages = [Each(name, list(range(10)), dict, 2.0, Path()) for name in ("warping 1", "labelling 1", "warping 2")]
    clock = Clock(stages)
    for seconds in (30.0, 1.0, 1.0):  # The first step compiles.
        clock.record(stages[0], seconds)
    return clock


def test_the_time_left_follows_the_pace_and_counts_the_starts_to_come():
    assert clock_at_half_the_guess().left(0, 0.5) == pytest.approx(25 + 2 * SECONDS_TO_START)


def test_a_tight_budget_shortens_the_main_kind_of_stage_and_an_ample_one_lets_it_overrun():
    clock = clock_at_half_the_guess()  # Each stage is expected to take 10 seconds.
    assert [clock.allowed(index, 6) for index in range(3)] == pytest.approx([2, 39, 6])
    assert clock.allowed(0, 36) == pytest.approx(21)


def test_an_estimate_waits_until_most_of_the_work_has_been_timed():
    stages = [Each(name, [0], dict, cost, Path()) for name, cost in (("a", 1.0), ("b", 1.0), ("c", 9.0))]
    clock, ready = Clock(stages), []
    for stage in stages:
        for _ in range(3):
            clock.record(stage, stage.cost)
        ready.append(clock.has_timed_most)
    assert ready == [False, False, True]
