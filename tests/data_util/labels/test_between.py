import numpy as np
import pytest
from scipy import ndimage

from data_util.labels.between import interpolated

X, Y, Z = np.indices((48, 41, 21))


def by_shape(ids):
    return interpolated(ids, np.ones(ids.shape), 2, np.ones(3))


@pytest.mark.parametrize("axis", range(3))
def test_nested_cones_are_restored_from_every_fourth_slice(axis):
    z, y, x = np.indices((15, 31, 45))
    radius = np.hypot(1.5 * (y - 15), x - 22) / (z + 7)
    cones = np.select([radius < 0.5, radius < 1], [300, 7]) * ((z >= 1) & (z <= 13))
    sparse = np.where(z % 4 == 1, cones, 0)
    ids = np.moveaxis(sparse, 0, axis)
    filled = np.moveaxis(interpolated(ids, np.ones(ids.shape), axis, np.insert([1.5, 1], axis, 4)), axis, 0)
    assert np.array_equal(filled[1::4], cones[1::4]) and not filled[[0, 14]].any()
    assert all(np.sum((filled == id_) != (cones == id_)) < 0.08 * np.sum(cones == id_) for id_ in (7, 300))


def test_a_structure_that_one_slice_lacks_dwindles():
    ids = np.zeros((30, 20, 7), np.uint8)
    ids[2:8, 2:8, ::6], ids[12:28, 2:18, 0] = 1, 2
    filled = by_shape(ids)
    areas = np.sum(filled == 2, axis=(0, 1))
    assert (np.sum(filled == 1, axis=(0, 1)) >= 32).all()
    assert areas[0] > areas[1] > areas[2] > 0 == areas[5]


def test_a_small_outline_next_to_the_last_slice_does_not_inflate_the_gap_before_it():
    ids = np.zeros(X.shape, np.uint8)
    ids[8:24, 15:22, [4, 8, 12, 16]], ids[28:36, 15:22, [4, 8, 12, 16, 17]] = 1, 2
    areas = np.sum(by_shape(ids) == 1, axis=(0, 1))[4:17]
    assert np.abs(areas / areas[0] - 1).max() < 0.2


def test_each_structure_is_filled_between_its_own_slices():
    cavity, wall = np.hypot(X - 24, Y - 20) < 7, np.hypot(X - 24, Y - 20) < 12
    true = np.select([cavity & (Z >= 10) & (Z <= 16), wall & ~cavity & (Z >= 11) & (Z <= 17)], [1, 2])
    filled = by_shape(np.where(true == Z % 3, true, 0))
    assert np.sum(filled != true) < 0.02 * np.count_nonzero(true)
    assert [np.flatnonzero((filled == id_).any(axis=(0, 1)))[[0, -1]].tolist() for id_ in (1, 2)] == [
        [10, 16],
        [11, 17],
    ]


@pytest.mark.parametrize(("radius", "slope"), [(2.5, 1.5), (1.1, 2), (0.6, 1)])
def test_a_thin_oblique_structure_stays_in_one_piece(radius, slope):
    true = np.hypot(X - 4 - slope * Z, Y - 20) < radius
    filled = by_shape(np.uint8(true & (Z % 5 == 0)))
    assert ndimage.label(filled, np.ones((3, 3, 3)))[1] == 1 and filled[true].mean() > 0.7


def test_the_fill_follows_a_bulge_that_only_the_image_shows():
    true = np.hypot(X - 24, Y - 20) < 9 + 2.5 * np.sin(np.pi * Z / 5) ** 2
    image, sparse = true + np.random.default_rng(0).normal(0, 0.05, true.shape), np.uint8(true & (Z % 5 == 0))
    assert np.sum(interpolated(sparse, image, 2, np.ones(3)) != true) < 0.3 * np.sum(by_shape(sparse) != true)


def test_a_wall_that_narrows_by_more_than_its_thickness_stays_a_closed_ring():
    radius = np.hypot(X - 24 + Z / 4, Y - 20) + 2 * Z
    true = np.uint8((radius > 15) & (radius < 18.5) & (Z <= 4))
    filled = by_shape(true * np.isin(Z, [0, 4]))
    assert np.sum(filled != true) < 0.15 * true.sum() and ndimage.label(filled[..., 2] == 0)[1] == 2
