import json

import numpy as np
import pytest

import styleseg
from tests.format_1 import recipe
from tests.support import cli, voxels

# Each id's voxel count and centroid, as the release that defined format 1 predicted them.
PINNED = {
    "segmentation": {2: (3752, 15.48, 20.53, 13.09), 17: (25, 21.24, 24.24, 16.24), 53: (25, 9.76, 24.24, 16.24)},
    "registration": {2: (7271, 15.51, 20.46, 13.36), 17: (79, 21.61, 24.46, 15.53), 53: (42, 9.48, 23.12, 15.4)},
}


@pytest.fixture
def folder(tmp_path):
    return recipe.write_run(tmp_path / "run")


def test_a_run_in_format_1_predicts_what_it_always_did(folder):
    model = styleseg.load(folder)
    assert model.labels == {2: "Body", 17: "Left ball", 53: "Right ball"}
    for using, structures in PINNED.items():
        result = voxels(model.predict(recipe.scan(), using=using))
        for id_, (count, *centroid) in structures.items():
            assert (result == id_).sum() == pytest.approx(count, rel=0.02, abs=3)
            np.testing.assert_allclose(np.argwhere(result == id_).mean(axis=0), centroid, atol=0.3)


def test_a_newer_format_is_refused(folder, capsys):
    record = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(record | {"format": 999, "settings": None}))
    assert cli("predict", "--run", folder) == 1
    assert "format 999, and this release reads up to" in capsys.readouterr().err
