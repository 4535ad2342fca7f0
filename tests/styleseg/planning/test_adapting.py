"""An atlas from elsewhere, through the commands."""

import nibabel as nib
import numpy as np
import pytest

import styleseg
from styleseg.planning import checks
from styleseg.run.folder import Run
from tests import phantoms
from tests.support import cli, dice, table, voxels


def inverted(data):
    return np.where(data, data.max() + 9 - data, 0)


def changed_copies(source, folder, change=inverted, size=1):
    folder.mkdir()
    for path in sorted(source.glob("*_0[1-9].nii.gz")):
        image = nib.load(path)
        nib.save(
            nib.Nifti1Image(change(voxels(image)), np.diag([size, size, size, 1]) @ image.affine), folder / path.name
        )
    return folder


@pytest.fixture
def checked(monkeypatch):
    def check(*arguments):
        seen = []
        monkeypatch.setattr(checks, "report", lambda *plan: seen.extend(plan))
        assert cli("train", "--check", *arguments) == 0
        return seen[:2]

    return check


def test_the_plan_names_the_mismatch_and_is_that_of_similar_scans(checked, cohort, tmp_path):
    scans = changed_copies(cohort / "imagesTr", tmp_path / "scans", size=0.75)
    atlas = "--atlas", cohort / "imagesTr/demo_00.nii.gz", "--atlas-labels", cohort / "labelsTr/demo_00.nii.gz"
    record, arrays = checked("--dataset", scans, *atlas)
    assert "another contrast than the atlas" in record.plan[0].reason and "the atlas's size" in record.plan[0].reason
    assert record.fingerprint.mismatch.size == pytest.approx(0.75, abs=0.06)
    assert record.plan[1].reason.startswith("similar scans")
    image, ids = np.float32(arrays["images"][0]), record.table.to_ids(arrays["classes"][0])
    white, grey, ventricle = (np.median(image[ids == id_]) for id_ in (2, 3, 4))
    assert white < grey < ventricle
    np.testing.assert_allclose(record.geometry.atlas_in_itk, nib.load(atlas[1]).affine, atol=1e-3)


def test_an_atlas_that_is_not_in_hounsfield_units_takes_those_of_ct_scans(checked, tmp_path):
    (image, labels, affine), *others = map(phantoms.ct, range(3))
    record, arrays = checked(
        "--dataset", phantoms.write(tmp_path, [(np.uint16(image + 1100), labels, affine), *others]), "--atlas", "0"
    )
    low, high = record.geometry.preprocessing.window
    assert record.fingerprint.modality == "CT" and record.fingerprint.mismatch.contrast
    for index, units in phantoms.ORGANS.items():
        found = np.interp(np.median(arrays["images"][0][arrays["classes"][0] == index]), [0.2, 1], [low, high])
        assert found == pytest.approx(units, abs=20)


def test_a_run_names_another_contrast_and_learns_it_when_continued(run, cohort, tmp_path, without_quality):
    test = changed_copies(cohort / "imagesTs", tmp_path / "test") / "demo_04.nii.gz"
    true = voxels(cohort / "labelsTs/demo_04.nii.gz")
    (row,) = styleseg.predict(test, run=run, out="before")
    assert row["flag"] and "has another contrast" in row["reason"]
    scans = changed_copies(cohort / "imagesTr", tmp_path / "scans")
    short = {"iterations": 1, "seg_steps": 60, "reg_steps": 3, "refine_steps": 0, "final_registration": False}
    continued = styleseg.train(scans, from_run=run, **short)
    assert Run(continued).record.fingerprint.mismatch.contrast
    before = dice(voxels(tmp_path / "before" / test.name), true)
    after = dice(voxels(styleseg.load(continued).predict(test)), true)
    assert after > before + 0.15


def test_a_scan_in_another_unit_is_segmented_and_measured_in_the_stated_one(run, model, cohort, tmp_path):
    scans = changed_copies(cohort / "imagesTs", tmp_path / "large", np.asarray, size=10)
    clean = voxels(model.predict(cohort / "imagesTs/demo_04.nii.gz"))
    true_mm3, scan = np.count_nonzero(clean == 2) * 125, scans / "demo_04.nii.gz"
    for options, factor, is_doubted in (((), 1000, True), (("--voxel-scale", 0.1), 1, False)):
        assert cli("predict", scan, "--out", "out", *options) == 0
        result, row = nib.load("out/demo_04.nii.gz"), table(tmp_path / "out/measurements.csv")[0]
        assert dice(voxels(result), clean) > 0.99 and np.allclose(result.affine, nib.load(scan).affine)
        assert float(row["volume_mm3"]) == pytest.approx(factor * true_mm3, rel=0.01)
        assert ("another unit" in row["notes"]) == is_doubted
    with pytest.raises(styleseg.InputError, match="--voxel-scale is 0"):
        styleseg.predict(scan, voxel_scale=0)
