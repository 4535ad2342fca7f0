import io

import nibabel as nib
import numpy as np
import pytest

from data_util.formats.label_maps import read_labels
from styleseg.workbench.drawing import Drawing
from styleseg.workbench.job import Job
from tests.support import dice, voxels

ADDRESS = "/api/scans/demo_04/brought"


@pytest.fixture
def files(cohort, tmp_path):
    """An atlas in the opposite contrast, with a table that has a name too many."""
    image = nib.load(cohort / "imagesTr/demo_00.nii.gz")
    data = voxels(image)
    nib.save(nib.Nifti1Image(np.where(data, data.max() + 9 - data, 0), image.affine), tmp_path / "public.nii.gz")
    contents = {
        "image": ((tmp_path / "public.nii.gz").read_bytes(), "public.nii.gz"),
        "labels": ((cohort / "labelsTr/demo_00.nii.gz").read_bytes(), "regions.nii.gz"),
        "names": (b"2 White 2001\n3 Grey 2002\n900 Absent 9170\n", "regions.nii.txt"),
    }
    return lambda **swapped: {
        key: (io.BytesIO(contents[swapped.get(key, key)][0]), contents[swapped.get(key, key)][1]) for key in contents
    }


def test_its_labels_are_shown_on_a_scan_and_training_gets_its_own(blank, files, cohort, monkeypatch):
    true = read_labels(cohort / "labelsTs/demo_04.nii.gz").data
    shown = Drawing.from_json(blank.post(ADDRESS, data=files()).json, true.shape)
    assert dice(shown.ids, true) > 0.65
    assert [one.name for one in shown.structures[:2]] == ["White", "Grey"] and shown.structures[-1].id < 900
    started = []
    monkeypatch.setattr(Job, "start", lambda _, task: started.append(task.options))
    assert blank.get("/api/study").json["brought"]
    assert blank.post("/api/job", json={"kind": "train on brought"}).status_code == 200
    kept = read_labels(started[0]["atlas_labels"])
    assert np.array_equal(kept.data, read_labels(cohort / "labelsTr/demo_00.nii.gz").data)
    assert kept.segments[0].name == "White"


def test_a_fault_names_the_users_file_and_keeps_nothing(blank, files):
    answer = blank.post(ADDRESS, data=files(labels="image", image="labels"))
    assert answer.status_code == 400 and "public.nii.gz" in answer.json["error"]
    assert not blank.get("/api/study").json["brought"]
