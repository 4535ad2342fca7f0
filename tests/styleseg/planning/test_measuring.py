import json

import pytest

from styleseg.run.folder import Run
from tests import phantoms
from tests.support import cli


def test_a_run_keeps_its_fingerprint_and_its_plan(trained):
    record, saved = Run(trained).record, json.loads((trained / "run.json").read_text())
    data = record.fingerprint
    assert (data.scans, data.structures, data.modality, data.spacing, data.anisotropy) == (3, 6, "MR", (5, 5, 5), 1)
    assert data.correlation > 0.9 and data.labelled_share > 0.99 and saved["fingerprint"]["scans"] == 3
    assert {one.topic: one for one in record.plan}["Working grid"].overruled == {"patch": 24}


@pytest.mark.parametrize(
    "body, expected",
    [
        (phantoms.chest, ['placing = "localiser"', "this MR atlas", "5.0 times as thick"]),
        (phantoms.ct, ['placing = "affine"', "this CT atlas", "keep_slices = false"]),
    ],
)
def test_check_prints_what_was_measured_and_what_follows(body, expected, tmp_path, capsys):
    assert cli("train", "--dataset", phantoms.write(tmp_path, map(body, range(4))), "--atlas", "0", "--check") == 0
    output = capsys.readouterr().out
    assert [words for words in expected if words not in output] == []
