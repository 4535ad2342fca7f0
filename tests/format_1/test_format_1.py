import json

import numpy as np
import pytest

import styleseg
from tests.format_1 import recipe
from tests.support import cli, voxels

# Each id's voxel count and centroid, as the release that defined format 1 predicted them.
PINNED = {
    "segmentation": {2: (3703, 15.26, 20.48, 13.1), 17: (74, 21.01, 24.8, 16.55), 53: (22, 9.23, 23.32, 16.41)},
    "registration": {2: (7191, 15.51, 20.42, 13.29), 17: (200, 21.43, 23.96, 16.16), 53: (115, 9.21, 23.68, 15.77)},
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
