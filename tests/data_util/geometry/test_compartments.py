import numpy as np
import pytest
from scipy import ndimage

from data_util.geometry.compartments import Compartments, thicknesses

SPACING = np.ones(3)


def two_organs():
    """Equally bright, with a dark gap between them. A third structure has no edge in the image."""
    classes = np.zeros((60, 40, 30), np.uint8)
    classes[5:25, 5:25, 5:25], classes[28:52, 5:25, 5:25] = 1, 2
    image = 0.2 + 0.6 * (classes > 0) + np.random.default_rng(0).normal(0, 0.02, classes.shape)
    classes[10:20, 30:36, 10:20] = 3
    return classes, image


def test_a_slab_is_as_thick_as_its_slices():
    classes = np.zeros((9, 9, 9), np.uint8)
    classes[:, :, 3:5] = 2
    assert thicknesses(classes, np.array([1, 1, 3.0]))[1:] == pytest.approx([0, 6])


@pytest.mark.parametrize("contrasts", [1, 2])
def test_a_label_leaves_its_neighbours_tissue_and_fills_its_own(contrasts):
    true, image = two_organs()
    image = np.stack([np.full_like(image, 0.5), image], -1) if contrasts == 2 else image
    wrong = true.copy()
    wrong[25:34, 5:25, 5:25], wrong[5:9] = 1, 0
    moved = Compartments.of_atlas(true, image, SPACING, None, 4)(wrong, image)
    inner = ndimage.minimum_filter(true, 3) == ndimage.maximum_filter(true, 3)  # A voxel on an edge is not moved.
    assert (wrong != true)[inner].sum() > 2000 and np.array_equal(moved[inner], true[inner])


def test_a_structure_without_edges_in_the_atlas_is_left_as_it_is():
    true, image = two_organs()
    compartments = Compartments.of_atlas(true, image, SPACING, None, 4)
    assert (compartments.reaches[1:] > 0).tolist() == [True, True, False]
    assert np.array_equal(compartments(true, image) == 3, true == 3)
