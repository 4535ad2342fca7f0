import numpy as np

from data_util.labels.sparse import filled_in, known_voxels
from tests.support import dice

BALL = np.uint8(np.linalg.norm(np.indices((21, 30, 19)).T - [10, 15, 9], axis=-1).T < 8)


def test_blank_slices_between_drawn_ones_are_unlabelled_and_can_be_guessed(caplog):
    sparse = BALL * (np.arange(30) % 3 == 0)[:, None]
    known = known_voxels(sparse, None, "a")
    assert "every third slice" in caplog.text
    assert np.flatnonzero(~known[0, :, 0]).tolist() == [y for y in range(7, 24) if y % 3]
    assert dice(filled_in(sparse, known, np.ones(3)), BALL) > 0.9


def test_whole_labels_and_scattered_specks_are_not_sparse():
    specks = np.zeros_like(BALL)
    specks[[2, 8, 14, 18], [3, 20, 9, 27], [4, 15, 1, 10]] = 1
    assert known_voxels(BALL, None, "a") is known_voxels(specks, 7, "a") is None


def test_the_ignore_id_marks_the_unlabelled_voxels():
    np.testing.assert_array_equal(known_voxels(7 * BALL, 7, "a"), BALL == 0)
