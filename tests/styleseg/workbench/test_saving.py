"""The page's edits and marks, as the commands then see them."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from data_util.formats.label_maps import read_labels
from styleseg.workbench.drawing import Drawing
from tests.support import cli, table, voxels


class Scan:
    def __init__(self, client, folder):
        self.client, self.folder, self.name = client, folder, client.get("/api/results").json[0]["name"]
        self.address, self.path = f"/api/scans/{self.name}", folder / f"{self.name}.nii.gz"
        self.load()

    def load(self):
        sent = self.client.get(f"{self.address}/prediction").json
        self.drawing, self.version = Drawing.from_json(sent, read_labels(self.path).data.shape), sent["version"]
        return self.drawing.indices

    def save(self, indices, **more):
        sent = replace(self.drawing, indices=indices, reviewed=None).to_json() | {"version": self.version} | more
        answer = self.client.put(f"{self.address}/prediction", json=sent)
        self.version = answer.json.get("version", self.version)
        return answer.status_code

    def mark(self, mark):
        answer = self.client.put(f"{self.address}/mark", json={"mark": mark, "version": self.version})
        self.version = answer.json.get("version", self.version)
        self.client.get("/api/downloads/qc.csv")
        return answer.status_code

    def row(self, file="qc.csv"):
        return next((row for row in table(self.folder / file) if row["scan"] == self.name), None)


@pytest.fixture
def scan(reviewing, tmp_path):
    return Scan(reviewing, tmp_path / "out")


@pytest.fixture
def predict(cohort, run, scan):
    return lambda: cli("predict", cohort / "imagesTs", "--run", run, "--out", scan.folder)


def painted(indices, z, index=1):
    result = indices.copy()
    result[3:8, 3:8, z] = index
    return result


def test_an_edit_is_a_correction_and_one_that_is_undone_is_none(scan, predict):
    predicted, as_written = scan.load(), scan.path.read_bytes()
    assert scan.save(painted(predicted, 9)) == scan.save(predicted) == 200
    assert scan.path.read_bytes() == as_written
    scan.save(painted(predicted, 9))
    assert predict() == 0 and scan.row()["corrected"] == "the 1 slice that you changed"
    scan.load()
    assert scan.save(predicted) == 200 and predict() == 0
    assert np.array_equal(scan.load(), predicted)


@pytest.mark.parametrize("ending", ["", "_corrected"])
@pytest.mark.parametrize("keep_mine", [True, False])
def test_an_edit_in_another_program_is_a_conflict_and_is_never_lost(scan, predict, ending, keep_mine):
    predicted, image = scan.load(), nib.load(scan.path)
    theirs = voxels(image).copy()
    theirs[12:15, 12:15, 14] = 0
    nib.save(nib.Nifti1Image(theirs, image.affine), scan.folder / f"{scan.name}{ending}.nii.gz")
    assert scan.save(painted(predicted, 9)) == scan.mark("right") == 409
    if keep_mine:
        assert scan.save(expected := painted(predicted, 9), over=True) == 200
        assert any(np.array_equal(voxels(path), theirs) for path in scan.folder.glob(".styleseg/saved/*/*/*"))
    else:
        both = scan.load()
        (z,) = np.unique(np.argwhere(both != predicted)[:, 2])
        assert scan.save(expected := painted(both, z)) == 200
    assert predict() == 0
    assert np.array_equal(read_labels(scan.path).data, replace(scan.drawing, indices=expected).ids)


def test_marks_reach_the_tables_and_can_be_taken_back(scan, predict):
    mended = painted(scan.load(), 9)
    scan.save(mended)
    for sent, mark, corrected in (
        ("right", "right", "the whole scan"),
        ("left out", "left out", "the whole scan"),
        ("", "right", "the whole scan"),
        ("", "", "the 1 slice"),
    ):
        for act in (lambda sent=sent: scan.mark(sent) - 200, predict):
            assert act() == 0
            assert scan.row()["review"] == mark and scan.row()["corrected"].startswith(corrected)
            assert (scan.row("volumes.csv") is None) == (mark == "left out")
        assert np.array_equal(scan.load(), mended)


def test_a_scan_that_is_right_teaches_and_one_that_is_left_out_does_not(scan, run, cohort, capsys):
    check = ["--from", run, "--corrected", scan.folder, "--check"]
    scan.save(painted(scan.load(), 9))
    scan.mark("left out")
    assert cli("train", *check) == 1 and "holds no corrected label map" in capsys.readouterr().err
    scan.mark("right")
    assert cli("train", *check) == 0 and f"{scan.name}.nii.gz: the whole scan" in capsys.readouterr().out


def test_a_drawing_of_another_shape_or_other_structures_is_refused(scan):
    as_written = scan.path.read_bytes()
    assert scan.save(scan.load()[1:]) == scan.save(painted(scan.load(), 9, 200)) == 400
    assert scan.path.read_bytes() == as_written
