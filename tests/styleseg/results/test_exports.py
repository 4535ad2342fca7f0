"""What predict gives besides label maps: measurements, maps, meshes, BIDS derivatives and a paragraph."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import bids
import nibabel as nib
import numpy as np
import pytest
import trimesh

from tests.support import cli, table, voxels

NAME = "sub-01_ses-a_T1w"


@pytest.fixture
def study(cohort, run, tmp_path):
    (anat := tmp_path / "study/sub-01/ses-a/anat").mkdir(parents=True)
    shutil.copy(next((cohort / "imagesTs").glob("*.gz")), anat / f"{NAME}.nii.gz")
    (tmp_path / "study/dataset_description.json").write_text(json.dumps({"Name": "a", "BIDSVersion": "1.10.0"}))
    return tmp_path / "study"


def test_measurements_maps_meshes_and_derivatives_all_follow_a_correction(study, tmp_path, monkeypatch):
    scan, derived, out = nib.load(next(study.rglob("*.gz"))), study / "derivatives/styleseg", tmp_path / "out"
    command = ["predict", study, "--out", out, "--bids", derived, "--save", "meshes"]
    assert cli(*command) == 0
    nib.save(nib.Nifti1Image(3 * scan.get_fdata(), scan.affine), pet := tmp_path / "sub-01_ses-a_trc-FDG_pet.nii")
    with monkeypatch.context() as patch:
        patch.setattr("styleseg.results.batch.Batch._predict", None)
        assert cli(*command, "--maps", pet) == 0

    ids = voxels(out / f"{NAME}.nii.gz").copy()
    gone = table(out / "measurements.csv")[0]["id"]
    ids[ids == int(gone)] = 0
    nib.save(nib.Nifti1Image(ids, scan.affine), out / f"{NAME}.nii.gz")
    assert cli(*command[:-2]) == 0
    meshes = {row["id"]: out / "meshes" / NAME / row["file"] for row in table(out / f"meshes/{NAME}.csv")}
    files = {path.with_suffix(ending) for path in meshes.values() for ending in (".ply", ".stl")}
    assert gone not in meshes and files == set((out / "meshes" / NAME).iterdir())
    for row, other in zip(table(out / "measurements.csv"), table(out / "maps.csv"), strict=True):
        own = scan.get_fdata()[ids == int(row["id"])]
        assert (row["subject"], row["session"], float(row["volume_mm3"])) == ("01", "a", own.size * 125) and row[
            "corrected"
        ]
        assert other["volume_mm3"] == row["volume_mm3"]
        if own.size:
            assert (float(row["mean"]), float(other["mean"])) == pytest.approx((own.mean(), 3 * own.mean()))
            assert trimesh.load(meshes[row["id"]], process=False).volume == pytest.approx(own.size * 125, rel=0.01)
    paragraph = (out / "methods.txt").read_text()
    assert "from 1 atlas and 3 unlabelled scans" in paragraph and "1 scan, 1 of them corrected" in paragraph

    (found,) = bids.BIDSLayout(study, derivatives=True).get(subject="01", suffix="dseg", extension=".nii.gz")
    assert np.array_equal(voxels(Path(found.path)), ids)
    validator = [Path(sys.executable).with_name("bids-validator-deno"), derived]
    checked = subprocess.run(validator, capture_output=True, text=True, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"})
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_derivatives_never_replace_other_files_and_need_subjects(study, cohort, capsys):
    for scans, folder, words in (
        (study, study, "holds other files"),
        (study, "out/bids", "lies in the folder of predictions"),
        (cohort / "imagesTs", "new", "no subject is named"),
    ):
        assert cli("predict", scans, "--out", "out", "--bids", folder) == 1 and words in capsys.readouterr().err
