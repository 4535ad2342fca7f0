import numpy as np

from data_util.geometry.components import component_counts, in_main_groups, largest_components, without_doubtful


def test_a_structure_keeps_as_many_components_as_the_atlas_has():
    atlas, found = np.zeros((2, 30, 5, 4), np.uint8)
    atlas[0:5], atlas[8:12], atlas[14:19] = 1, 2, 2
    found[0:6], found[7:8], found[10:15], found[17:21], found[25:26] = 1, 1, 2, 2, 2
    cleaned = largest_components(found, component_counts(atlas, 3))
    assert np.flatnonzero((cleaned != found).any(axis=(1, 2))).tolist() == [7, 25]


def test_a_confident_second_part_stays_and_a_crumb_and_a_doubtful_part_go():
    found, margin = np.zeros((40, 5, 4), np.uint8), np.ones((40, 5, 4))
    found[0:10], found[12:15], found[17, 0, 0] = 1, 1, 1
    found[20:30], found[32:35], margin[32:35] = 2, 2, 0.2
    cleaned, having = without_doubtful(found, np.array([0, 1, 1]), margin)
    assert np.flatnonzero((cleaned != found).any(axis=(1, 2))).tolist() == [17, 32, 33, 34] and having == [1]


def test_a_small_part_needs_more_confidence_than_a_large_one():
    found = np.zeros((40, 5, 4), np.uint8)
    found[0:10], found[12:16], found[18:19] = 1, 1, 1
    for margin, removed in ((0.7, [18]), (0.9, [])):
        cleaned = without_doubtful(found, np.array([0, 1]), np.full(found.shape, margin))[0]
        assert np.flatnonzero((cleaned != found).any(axis=(1, 2))).tolist() == removed


def test_a_large_look_alike_far_from_the_organ_goes_but_a_structure_that_is_only_apart_stays():
    found = np.zeros((40, 4, 4), np.uint8)
    found[0:3], found[3:6], found[10:22], found[30:33] = 1, 2, 1, 3
    expected = found.copy()
    expected[10:22] = 0
    np.testing.assert_array_equal(in_main_groups(found, 1), expected)
    np.testing.assert_array_equal(in_main_groups(found, 0), found)
