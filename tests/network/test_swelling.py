import numpy as np
import pytest

from network.filters import resize
from network.swelling import swelling
from network.warp import compiled_vote, jacobian, reached

SHAPE, SPACING = (61, 45, 23), np.array([1.0, 1.3, 2.0])


def swollen(ratios, slice_axis):
    """A cavity in a wall: a ball or, across slices, a tube."""
    millimetres = (np.moveaxis(np.indices(SHAPE), 0, -1) - np.array(SHAPE) // 2) * SPACING
    radius = np.linalg.norm(millimetres[..., :slice_axis], axis=-1)
    classes = np.uint8(radius < 14) + (radius < 10)
    field = resize(swelling(classes, np.array(ratios), SPACING, slice_axis), SHAPE)
    moved = compiled_vote(classes[None, ..., None], reached(field)).numpy()
    return np.bincount(moved.ravel())[1:] / np.bincount(classes.ravel())[1:], field


@pytest.mark.parametrize("slice_axis", [None, 2])
@pytest.mark.parametrize("wall, cavity", [(1.0, 0.3), (2.0, 1.0), (1.0, 2.0)])
def test_each_structure_gets_its_own_volume_and_nothing_folds(wall, cavity, slice_axis):
    found, field = swollen([1, wall, cavity], slice_axis)
    np.testing.assert_allclose(found, [wall, cavity], rtol=0.15)
    assert np.min(jacobian(field)) > 0
    assert np.any(field[..., 2]) == (slice_axis is None)


def test_a_field_on_a_coarser_grid_is_in_the_voxels_of_the_fine_one(monkeypatch):
    monkeypatch.setattr("network.swelling.FIELD_VOXELS", 12_000)
    np.testing.assert_allclose(swollen([1, 2.0, 2.0], None)[0], 2, rtol=0.15)
