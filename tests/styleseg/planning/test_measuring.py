import json

import pytest

from benchmarks.plans import CHANGES, plan_for
from data_util.datasets.layouts import open_dataset
from styleseg.run.folder import Run
from tests import phantoms
from tests.support import cli


def test_a_run_keeps_its_fingerprint_and_its_plan(trained):
    record, saved = Run(trained).record, json.loads((trained / "run.json").read_text())
    data = record.fingerprint
    assert (data.scans, data.structures, data.modality, data.spacing, data.anisotropy) == (3, 6, "MR", (5, 5, 5), 1)
    assert data.correlation > 0.9 and data.labelled_share > 0.99 and saved["fingerprint"]["scans"] == 3
    assert {one.topic: one for one in record.plan}["Working grid"].overruled == {"patch": 24, "seg_steps": 130}


@pytest.mark.parametrize(
    "body, expected",
    [
        (phantoms.chest, ['placing = "localiser"', "these MR scans", "5.0 times as thick"]),
        (phantoms.ct, ['placing = "affine"', "these CT scans", "keep_slices = false"]),
    ],
)
def test_check_prints_what_was_measured_and_what_follows(body, expected, tmp_path, capsys):
    assert cli("train", "--dataset", phantoms.write(tmp_path, map(body, range(4))), "--atlas", "0", "--check") == 0
    output = capsys.readouterr().out
    assert [words for words in expected if words not in output] == []


@pytest.mark.parametrize("body", [phantoms.chest, phantoms.ct])
def test_padding_cropping_or_resampling_the_atlas_hardly_changes_the_plan(body, tmp_path):
    cases = open_dataset(str(phantoms.write(tmp_path, map(body, range(3)))), None).train
    first, *others = (plan_for(cases[0], cases, change).by_name() for change in CHANGES)
    for other in others:
        assert other["placing"] == first["placing"]
        for name in ("augment", "fusion_weight", "calibration", "seg_steps"):
            assert other[name] == pytest.approx(first[name], rel=0.15)
