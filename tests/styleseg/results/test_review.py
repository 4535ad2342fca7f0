import numpy as np

from styleseg.results.review import correct_first, outliers


def test_the_scans_to_correct_are_poor_and_unlike_each_other():
    qualities, looks = (
        [0.1, 0.11, 0.12, 0.3, 0.35, 0.9, 0.9],
        [[0, 0], [0, 0.01], [0.01, 0], [1, 0], [0, 1], [5, 5], [0, 0]],
    )
    chosen = correct_first([(quality, look, {"a": 9}) for quality, look in zip(qualities, looks, strict=True)])
    assert chosen == [0, 3, 4]


def test_outliers_lie_on_either_side():
    assert outliers(np.array([100, 104, 98, 0, 101, 150, 97, 103])) == [3, 5]
