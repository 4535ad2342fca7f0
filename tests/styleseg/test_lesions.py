import numpy as np

from styleseg.inference.lesions import cleaned, majority


def test_a_wide_doubtful_part_and_a_speck_go_and_a_core_is_filled():
    margin = np.zeros((40, 12, 12), np.float32)
    margin[1:8, 1:8, 1:8], margin[10:36, 1:11, 1:11], margin[38, 1, 1] = 0.99, 0.5, 1
    expected = margin == np.float32(0.99)
    margin[4, 4, 4] = 0
    np.testing.assert_array_equal(cleaned(margin > 0, margin, 0.01, 0.5, 0.15), expected)
    assert not cleaned(margin == 0.5, margin, 0.01, 0.5, 0.15).any()
    assert cleaned(margin > 0, margin, 0.01, 0, 0)[margin > 0].all()


def test_the_majority_wins_and_dissent_lowers_its_margin():
    classes, margin = majority([(np.array(votes), np.ones(2)) for votes in ([1, 2], [1, 0], [1, 2])], 3)
    assert classes.tolist() == [1, 2] and margin.tolist() == [1, 2 / 3]
