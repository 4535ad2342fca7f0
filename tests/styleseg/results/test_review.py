import numpy as np

from styleseg.results.review import correct_first, outliers


def test_the_scans_to_correct_are_poor_and_unlike_each_other():
    qualities = [0.1, 0.11, 0.12, 0.3, 0.35, 0.9, 0.9]
    looks = [[0, 0], [0, 0.01], [0.01, 0], [1, 0], [0, 1], [5, 5], [0, 0]]
    chosen = correct_first([(quality, look, {"a": 9}) for quality, look in zip(qualities, looks, strict=True)])
    assert chosen == [0, 3, 4]


def test_outliers_lie_on_either_side():
    assert outliers(np.array([100, 104, 98, 0, 101, 150, 97, 103])) == [3, 5]


def test_a_poor_scan_that_stands_for_many_comes_before_a_worse_oddity():
    rng = np.random.default_rng(0)
    kinds = [rng.normal(centre, 0.05, (12, 2)).tolist() for centre in ([1, 0], [0, 1])]
    scans = [(0.01, [-1, -1]), (0.02, [2, 2]), (0.03, [-2, 2]), (0.6, [1, 0]), (0.65, [0, 1])]
    scans += [(0.8, look) for look in kinds[0] + kinds[1]]
    assert sorted(correct_first([(quality, look, {"a": 9}) for quality, look in scans])) == [0, 3, 4]
