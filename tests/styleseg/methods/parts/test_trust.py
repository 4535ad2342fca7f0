import numpy as np

from styleseg.methods.parts.trust import trusted


def test_doubtful_scans_do_not_teach_and_a_good_cohort_keeps_all():
    assert trusted(np.array([0.85, 0.3, 0.8, 0.82, 0.6, 0.9])).tolist() == [True, False, True, True, False, True]
    assert trusted(np.array([0.95, 0.96, 0.94, 0.93])).all()
