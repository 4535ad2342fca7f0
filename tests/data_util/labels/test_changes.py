import numpy as np
import pytest

from data_util.labels.changes import changed_slices, in_slices, is_changed_throughout

DISTANCE = np.linalg.norm(np.indices((31, 40, 29)).T - [15, 20, 14], axis=-1).T
BEFORE, TRUE = np.uint8(DISTANCE < 10), np.uint8(DISTANCE < 12)


@pytest.mark.parametrize("slices", [[(2, 9), (2, 14), (2, 20)], [(1, 18)], [(0, 15), (0, 16)]])
def test_the_slices_that_were_gone_over_are_found_in_any_one_plane(slices):
    assert changed_slices(in_slices(slices, TRUE.shape) & (TRUE != BEFORE)) == slices


@pytest.mark.parametrize(
    "where",
    [np.s_[10, 5:15, [9, 12]], np.s_[5, 5, 5], DISTANCE < 4, np.s_[2:28, 2:28, 5:11]],
    ids=["two thin lines", "one voxel", "a ball", "a deep slab"],
)
def test_no_slice_is_inferred_where_no_plane_clearly_fits(where):
    changed = np.zeros(TRUE.shape, bool)
    changed[where] = True
    assert changed_slices(changed) == []


def test_edits_in_three_planes_are_neither_slices_nor_the_whole_scan():
    after = np.where(in_slices([(0, 15), (1, 20), (2, 14)], TRUE.shape), TRUE, BEFORE)
    assert changed_slices(after != BEFORE) == [] and not is_changed_throughout(BEFORE, after)


def test_many_neighbouring_slices_are_found_if_they_are_thick():
    changed = np.zeros((70, 70, 9), bool)
    changed[20:40, 30:50, 2:6] = True
    assert changed_slices(changed, thick_axis=2) == [(2, 2), (2, 3), (2, 4), (2, 5)]


def test_changes_all_over_make_the_whole_scan_count():
    assert is_changed_throughout(BEFORE, TRUE)
