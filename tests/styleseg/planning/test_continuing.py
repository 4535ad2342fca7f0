from types import SimpleNamespace

import pytest

from styleseg import InputError
from styleseg.planning.continuing import continued_plan
from styleseg.run.settings import Settings

BEFORE = Settings().changed(
    iterations=2, seg_steps=500, self_training_rounds=(0, 4), cgd_weight=3.0, weight_averaging=0.5
)


def continued(knows_the_scans, before=BEFORE, **given):
    parent = SimpleNamespace(settings=before, record=SimpleNamespace(ancestry=(), fingerprint=None), folder="runs/a")
    return continued_plan(parent, given, knows_the_scans)[0]


def test_a_runs_own_labels_and_old_weights_do_not_drown_its_corrections():
    settings = continued(knows_the_scans=True)
    expected = {
        "seg_steps": 480,
        "self_training_rounds": (3,),
        "cgd_weight": 1,
        "weight_averaging": 0,
        "seg_rate": 0.03,
    }
    assert settings.by_name().items() >= expected.items()
    assert continued(False).schedule.weight_averaging == 0
    assert continued(False, cgd_weight=2.0).loss.cgd_weight == 2


def test_without_rounds_or_on_new_scans_it_goes_on_briefly_at_half_the_rate():
    plain, adapted = continued(True, BEFORE.changed(self_training_rounds=(0, 1))).schedule, continued(False).schedule
    assert (plain.seg_steps, plain.self_training_rounds, plain.weight_averaging) == (125, (1,), 0.3)
    assert (adapted.seg_steps, adapted.seg_rate, plain.seg_rate) == (160, 0.015, 0.015)


def test_the_working_space_cannot_change():
    with pytest.raises(InputError, match="placing cannot change"):
        continued(True, placing="localiser")
