import numpy as np

from data_util.pictures import Zoomed
from data_util.volume import Volume


def test_a_stack_has_its_slices_from_the_top_down_with_left_at_left_and_front_above():
    classes = np.zeros((10, 10, 3), np.uint8)
    classes[1:9, 1:9, 0], classes[1:3, 7:9, 1], classes[7:9, 1:3, 2] = 1, 2, 3
    scan = Volume.from_stored(np.float32(classes > 0), np.diag([1, 1, 5, 1.0]), "scan")
    shades, lines, numbers = Zoomed(scan, classes).stack(np.zeros((4, 3), np.uint8))
    assert numbers == [1, 2, 3] and shades.size == lines.size == (40, 120)
    shades, lines = np.array(shades), np.array(lines)
    for index, middle in ((1, (20, 20)), (2, (48, 8)), (3, (112, 32))):
        np.testing.assert_allclose(np.argwhere(lines == index).mean(axis=0) + 0.5, middle)
        assert shades[middle] == 255
    assert shades[60, 20] == 0
