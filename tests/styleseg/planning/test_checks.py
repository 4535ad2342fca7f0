import json

import nibabel as nib
import numpy as np
import pytest

import styleseg
from data_util.formats import slicer
from data_util.volume import Segment
from styleseg.planning import checks
from tests import phantoms
from tests.support import cli, read_labelled, voxels


@pytest.fixture
def planned(monkeypatch, cohort):
    """Runs --check, and gives the record and the atlas's arrays."""

    def plan(*arguments):
        seen = []
        monkeypatch.setattr(checks, "report", lambda *plan: seen.extend(plan))
        assert cli("train", "--check", "--dataset", cohort / "imagesTs", *arguments) == 0
        return seen[:2]

    return plan


def atlas(cohort, number, path, names):
    """Saved as by Slicer, with its structures numbered in the order of `names`."""
    image = cohort / f"imagesTr/demo_0{number}.nii.gz"
    scan, labels = read_labelled(image, cohort / f"labelsTr/demo_0{number}.nii.gz")
    ids = sum(np.uint8(labels.data == old) * new for new, old in enumerate(names, start=1))
    slicer.write(path, scan, ids, [Segment(n, name, (n, 9, 9)) for n, name in enumerate(names.values(), start=1)])
    return "--atlas", image, "--atlas-labels", path


def test_atlases_match_by_name_and_the_first_gives_the_colours(planned, cohort, tmp_path):
    first = atlas(cohort, 0, tmp_path / "a.seg.nrrd", {2: "White", 4: "Ventricle"})
    second = atlas(cohort, 1, tmp_path / "b.seg.nrrd", {4: "ventricle", 2: "white"})
    record, arrays = planned(*first, *second)
    assert record.table.segments == [Segment(1, "White", (1, 9, 9)), Segment(2, "Ventricle", (2, 9, 9))]
    assert all((classes == 1).sum() > 10 * (classes == 2).sum() for classes in arrays["classes"])


def test_the_ignore_id_is_no_structure_and_its_voxels_never_teach(planned, cohort, tmp_path):
    image = nib.load(cohort / "labelsTr/demo_00.nii.gz")
    sparse = np.where(np.arange(image.shape[2]) % 3, np.uint8(99), voxels(image))
    nib.save(nib.Nifti1Image(sparse, image.affine), tmp_path / "a.nii")
    (tmp_path / "a.json").write_text(json.dumps({"labels": {"ignore": 99}}))
    labels = "--atlas-labels", tmp_path / "a.nii", "--label-names", tmp_path / "a.json"
    record, arrays = planned("--atlas", cohort / "imagesTr/demo_00.nii.gz", *labels)
    assert record.table.ids == (0, 2, 3, 4, 41, 42, 43)
    assert arrays["known"][0][arrays["classes"][0] > 0].mean() == pytest.approx(1 / 3, abs=0.05)


def test_a_few_scans_in_hounsfield_units_among_others_are_named(tmp_path, capsys):
    *others, odd = map(phantoms.ct, range(4))
    data = phantoms.write(tmp_path, [*((np.uint16(image + 1100), *rest) for image, *rest in others), odd])
    assert cli("train", "--check", "--dataset", data, "--atlas", "0") == 0
    assert "3.nii.gz: these scans are in Hounsfield units, and the others" in capsys.readouterr().err


def test_one_scan_with_two_masks_is_refused(cohort, tmp_path, capsys):
    masks = [atlas(cohort, 0, tmp_path / f"{id_}.seg.nrrd", {id_: "a"}) for id_ in (2, 41)]
    assert cli("train", "--check", "--dataset", cohort / "imagesTs", *masks[0], *masks[1]) == 1
    assert "given twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change, message",
    [
        (
            lambda data, affine: (np.where(data, data.max() + 9 - data, 0), affine),
            "3 of the 6 scans do not resemble",
        ),
        (lambda data, affine: (data + 1, affine @ np.diag([0.1, 0.1, 0.1, 1])), "about 0.1 times the atlas's size"),
    ],
)
def test_scans_unlike_the_atlas_are_named_before_training(change, message, cohort, tmp_path, capsys):
    for number in (1, 2, 3):
        image = nib.load(cohort / f"imagesTr/demo_0{number}.nii.gz")
        nib.save(image, tmp_path / f"good{number}.nii")
        nib.save(nib.Nifti1Image(*change(voxels(image), image.affine)), tmp_path / f"odd{number}.nii")
    labelled = "--atlas", cohort / "imagesTr/demo_00.nii.gz", "--atlas-labels", cohort / "labelsTr/demo_00.nii.gz"
    assert cli("train", "--check", "--dataset", tmp_path, *labelled) == 0
    output = capsys.readouterr()
    assert (
        message in output.err and "odd1" in output.err and "good" not in output.err and "No problems" not in output.out
    )


def test_a_structure_that_the_working_grid_would_lose_is_refused_at_once(cohort, tmp_path):
    labels = nib.load(cohort / "labelsTr/demo_00.nii.gz")
    ids = np.asarray(labels.dataobj).copy()
    ids[18, 20, 19] = 77
    nib.save(nib.Nifti1Image(ids, labels.affine), tmp_path / "speck.nii.gz")
    atlas = {"atlas": cohort / "imagesTr/demo_00.nii.gz", "atlas_labels": tmp_path / "speck.nii.gz"}
    with pytest.raises(
        styleseg.InputError, match="speck.nii.gz has structures that are too small.* 77. To leave them out"
    ):
        styleseg.train(cohort, **atlas, max_voxels=4096, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_many_structures_get_a_coarser_grid_to_fit_in_memory(cohort, monkeypatch, capsys):
    monkeypatch.setattr("styleseg.run.size.MOST", 7 * 50_000)
    assert cli("train", "--dataset", cohort, "--check") == 0
    assert "to fit in 4 GiB of memory. Settings: max_voxels = 42500" in capsys.readouterr().out
