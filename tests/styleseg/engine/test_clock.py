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


def test_the_last_stage_gets_all_that_is_left_of_a_budget():
    assert [clock_at_half_the_guess().share(index) for index in range(3)] == pytest.approx([1 / 3, 1 / 2, 1])


def test_one_kind_of_stage_is_not_enough_for_an_estimate():
    clock = clock_at_half_the_guess()
    assert not clock.has_two_kinds
    for _ in range(3):
        clock.record(clock.stages[1], 1.0)
    assert clock.has_two_kinds
