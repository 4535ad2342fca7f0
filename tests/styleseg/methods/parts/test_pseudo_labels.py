import numpy as np

from styleseg.methods.parts.pseudo_labels import select


def test_poor_scans_are_not_selected_and_a_good_cohort_keeps_all():
    assert select(np.array([0.85, 0.3, 0.8, 0.82, 0.6, 0.9])).tolist() == [True, False, True, True, False, True]
    assert select(np.array([0.95, 0.96, 0.94, 0.93])).all()
