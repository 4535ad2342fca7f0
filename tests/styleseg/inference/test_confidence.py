from types import SimpleNamespace

import numpy as np

from styleseg.inference.confidence import Confidence, near_border
from styleseg.inference.tensors import volume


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


def test_only_the_wide_map_doubts_the_slice_beyond_a_structure():
    image, field = volume(np.float32(slab())), volume(np.zeros((9, 5, 5, 3), np.float32))
    atlases = SimpleNamespace(images=[image], classes=[volume(slab())])
    confidence = Confidence(atlases, (9, 5, 5), np.array([7.0, 1.0, 1.0]))
    sharp, wide = (confidence(0, image, field, field, wide)[0, :, 2, 2, 0].numpy() for wide in (False, True))
    assert sharp[6] > 0.99
    assert wide[6] < 0.75 < 0.99 < wide[8]
