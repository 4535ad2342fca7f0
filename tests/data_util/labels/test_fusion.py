import numpy as np

from data_util.labels.fusion import fuse, snap_to_edges, with_shrunken_restored


def test_the_atlases_overrule_the_network_only_where_it_is_unsure():
    network, atlas = np.array([1, 1, 1, 3]), np.array([2, 2, 1, 0])
    votes = [(network, np.array([0.9, 0.3, 0.0, 0.5])), (atlas, 0.35), (np.array([2, 2, 1, 2]), 0.35)]
    assert fuse(votes).tolist() == [1, 2, 1, 3]


def test_a_border_one_voxel_off_moves_onto_the_edge_and_a_true_one_stays():
    y = np.indices((7, 16, 9))[1]
    image, true = np.where(y < 8, 0.3, 0.9), np.uint8(1 + (y >= 8))
    for border in (7, 8, 9):
        np.testing.assert_array_equal(snap_to_edges(np.uint8(1 + (y >= border)), image), true)


def test_with_no_edge_a_flat_border_stays_and_a_speck_goes():
    classes = np.uint8(1 + (np.indices((7, 16, 9))[1] >= 8))
    speckled = classes.copy()
    speckled[3, 3, 4] = 2
    np.testing.assert_array_equal(snap_to_edges(speckled, np.full(classes.shape, 0.5)), classes)


def test_cleaning_is_undone_only_for_a_listed_structure_that_has_shrunk():
    before, cleaned = np.array([1, 1, 1, 2, 2, 2, 3, 3]), np.array([1, 0, 2, 2, 2, 0, 3, 0])
    assert with_shrunken_restored(cleaned, before, np.array([0, 4, 4, 0])).tolist() == [1, 1, 2, 2, 2, 0, 3, 0]
