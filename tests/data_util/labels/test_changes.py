import numpy as np
import pytest

from data_util.labels.changes import changed_slices, in_slices

DISTANCE = np.linalg.norm(np.indices((31, 40, 29)).T - [15, 20, 14], axis=-1).T
BEFORE, TRUE = np.uint8(DISTANCE < 10), np.uint8(DISTANCE < 12)


@pytest.mark.parametrize("slices", [[(2, 9), (2, 14), (2, 20)], [(1, 18)], [(0, 15), (1, 20), (2, 14)]])
def test_the_slices_that_were_gone_over_are_found_in_any_planes(slices):
    assert sorted(changed_slices(BEFORE, np.where(in_slices(slices, TRUE.shape), TRUE, BEFORE))) == slices


def test_a_small_change_on_two_thick_slices_is_not_taken_for_many_slices_across_them():
    before = np.ones((70, 70, 9), np.uint8)
    after = before.copy()
    after[20:30, 30:40, [3, 4]] = 2
    assert changed_slices(before, after) == [(2, 3), (2, 4)]


def test_changes_all_over_make_the_whole_scan_count():
    assert changed_slices(BEFORE, TRUE) is None
