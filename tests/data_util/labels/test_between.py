import numpy as np
import pytest

from data_util.labels.between import interpolated


@pytest.mark.parametrize("axis", range(3))
def test_nested_cones_are_restored_from_every_fourth_slice(axis):
    z, y, x = np.indices((15, 31, 45))
    radius = np.hypot(1.5 * (y - 15), x - 22) / (z + 7)
    cones = np.select([radius < 0.5, radius < 1], [300, 7]) * ((z >= 1) & (z <= 13))
    sparse = np.where(z % 4 == 1, cones, 0)
    filled = np.moveaxis(interpolated(np.moveaxis(sparse, 0, axis), axis, np.insert([1.5, 1], axis, 4)), axis, 0)
    assert np.array_equal(filled[1::4], cones[1::4]) and not filled[[0, 14]].any()
    assert all(np.sum((filled == id_) != (cones == id_)) < 0.08 * np.sum(cones == id_) for id_ in (7, 300))


def test_a_structure_that_one_slice_lacks_dwindles():
    ids = np.zeros((30, 20, 7), np.uint8)
    ids[2:8, 2:8, ::6], ids[12:28, 2:18, 0] = 1, 2
    filled = interpolated(ids, 2, np.ones(3))
    areas = np.sum(filled == 2, axis=(0, 1))
    assert (np.sum(filled == 1, axis=(0, 1)) == 36).all()
    assert areas[0] > areas[1] > areas[2] > 0 == areas[5]
