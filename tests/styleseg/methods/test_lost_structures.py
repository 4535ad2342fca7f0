from types import SimpleNamespace

import numpy as np
import pytest

from styleseg.methods.parts.lost_structures import recovered
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.run.labelled import UNKNOWN

SHAPE, SCANS = (48, 48, 48), range(6)
FAT, ORGAN, BONE = 0.15, 0.7, 1.0


def ball(centre, radius):
    return radius >= np.linalg.norm(np.indices(SHAPE).T - centre, axis=-1).T


def body(organ):
    """With a bone beside the organ, which has no label either."""
    return np.where(ball((38, 24, 24), 6), BONE, np.where(organ, ORGAN, FAT))


SHELL, NOTHING = ball((20, 24, 24), 5) & ~ball((20, 24, 24), 3.8), np.zeros(SHAPE, np.uint8)


def organ_of(scan):
    return ball((17, 21 + scan, 26), 9) & (scan != 5)


def labelled(tmp_path, image_of, agreeing=0.0, found=NOTHING):
    table = type("Table", (), {"names": ("background", "kidney"), "__len__": lambda _: 2})()
    space = SimpleNamespace(spacing=np.full(3, 2.0), slice_axis=None)
    trained = SimpleNamespace(space=space, table=table, classes=[np.uint8(SHELL)], images=[body(SHELL)])
    labels = PseudoLabels(
        "labelling 1",
        list(SCANS),
        lambda _: {"classes": found, "agreeing": np.array([agreeing])},
        1.0,
        tmp_path,
        recover=lambda scans, read: recovered(trained, image_of, scans, read),
    )
    for scan in SCANS:
        labels.make(scan)
    return labels


def test_an_organ_that_has_shrunk_in_the_atlas_is_found_in_the_scans_and_the_user_is_told(tmp_path, caplog):
    labels = labelled(tmp_path, lambda scan: body(organ_of(scan)))
    for scan in range(1, 5):
        found, true = labels.classes(scan) == 1, organ_of(scan)
        assert 2 * (found & true).sum() / (found.sum() + true.sum()) > 0.85
    without = labels.classes(5)
    assert (without[SHELL] == UNKNOWN).all() and without.max() == 0
    labels.show()
    assert "learns that organ as kidney" in caplog.text


def test_no_organ_is_made_up_in_scans_that_have_none(tmp_path):
    assert not labelled(tmp_path, lambda _: body(False)).classes(0).any()


@pytest.mark.parametrize(
    "state", [{"agreeing": 0.5}, {"found": np.uint8(ball((17, 24, 26), 7))}], ids=["as in the atlas", "larger"]
)
def test_a_structure_that_the_unet_finds_keeps_its_labels(state, tmp_path):
    labels = labelled(tmp_path, lambda scan: body(organ_of(scan)), **state)
    np.testing.assert_array_equal(labels.classes(0), labels.read(0, "classes"))
