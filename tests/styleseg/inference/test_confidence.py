import numpy as np

from styleseg.inference.confidence import near_border


def slab():
    classes = np.zeros((9, 5, 5), np.uint8)
    classes[3:6] = 1
    return classes


def test_the_middle_of_a_thin_structure_is_not_at_its_border():
    border = near_border(slab(), np.ones(3))
    assert np.flatnonzero(border[:, 2, 2] > 0.3).tolist() == [2, 3, 5, 6]
    assert border[4].max() == 0


def test_a_border_a_thick_slice_away_does_not_count():
    assert near_border(slab(), np.array([7.0, 1.0, 1.0])).max() < 0.01
