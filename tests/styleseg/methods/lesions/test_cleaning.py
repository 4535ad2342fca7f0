import numpy as np

from styleseg.methods.lesions.cleaning import cleaned, majority, near_the_atlas
from styleseg.run.settings import Lesions


def test_a_wide_doubtful_part_and_a_speck_go_and_a_core_is_filled():
    margin = np.zeros((40, 12, 12), np.float32)
    margin[1:8, 1:8, 1:8], margin[10:36, 1:11, 1:11], margin[38, 1, 1] = 0.99, 0.5, 1
    expected = margin == np.float32(0.99)
    margin[4, 4, 4] = 0
    np.testing.assert_array_equal(cleaned(margin > 0, margin, 0.01, 0.5, 0.15), expected)
    assert not cleaned(margin == 0.5, margin, 0.01, 0.5, 0.15).any()
    assert cleaned(margin > 0, margin, 0.01, 0, 0)[margin > 0].all()


def test_a_doubtful_part_that_touches_a_lesion_keeps_only_a_rim():
    margin = np.zeros((40, 12, 12), np.float32)
    margin[1:8, 1:8, 1:8], margin[8:36, 1:8, 1:8] = 0.99, 0.5
    expected = margin > 0
    expected[10:] = False
    margin[4, 4, :] = 0  # A core that is open at both ends.
    np.testing.assert_array_equal(cleaned(margin > 0, margin, 0.01, 0.5, 0.15), expected)


def test_a_sure_speck_in_a_wide_doubtful_part_goes_and_one_on_its_own_stays():
    margin = np.zeros((40, 20, 20), np.float32)
    margin[1:19, 1:19, 1:19], margin[8:12, 8:12, 8:12], margin[30:34, 8:12, 8:12] = 0.5, 0.99, 0.99
    expected = margin > 0
    expected[:20] = False
    np.testing.assert_array_equal(cleaned(margin > 0, margin, 0.001, 0.03, 0), expected)


def test_a_displaced_structure_stays_and_a_far_speck_of_it_goes():
    atlas, classes = np.zeros((2, 60, 4, 4), np.uint8)
    atlas[10:20], classes[18:28], classes[40:45] = 2, 2, 3
    expected = classes.copy()
    classes[55] = 2
    np.testing.assert_array_equal(near_the_atlas(classes, atlas), expected)


def test_the_majority_wins_and_dissent_lowers_its_margin():
    classes, margin = majority([(np.array(votes), np.ones(2)) for votes in ([1, 2], [1, 0], [1, 2])], 3)
    assert classes.tolist() == [1, 2] and margin.tolist() == [1, 2 / 3]


def test_by_default_ten_confident_lesions_of_very_different_sizes_all_stay():
    x, y, z = np.ogrid[:500, :50, :50]
    radii = np.cbrt(np.geomspace(100, 40_000, 10) * 3 / 4 / np.pi)  # mm, for 0.1 to 40 ml
    depth = np.max(
        [r - np.sqrt((x - 25 - 50 * at) ** 2 + (y - 25) ** 2 + (z - 25) ** 2) for at, r in enumerate(radii)], 0
    )
    margin = np.clip(depth + 0.3, 0, 1)  # The outermost voxels are less sure.
    kept = cleaned(depth > 0, margin, 0.001, Lesions().lesion_ml, Lesions().lesion_share)
    np.testing.assert_array_equal(kept, depth > 0)


def test_a_core_that_two_parts_enclose_together_is_filled():
    margin = np.zeros((14, 14, 8), np.float32)
    margin[1:13, 1:13], margin[6:8, 1:13], margin[4:10, 4:10] = 0.99, 0.5, 0
    assert cleaned(margin > 0, margin, 0.01, 0.5, 0.15)[1:13, 1:13].all()
