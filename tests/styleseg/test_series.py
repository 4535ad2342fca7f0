"""Time series, through the commands."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from styleseg.methods.parts.job import Job
from styleseg.planning import checks
from styleseg.run.cohort import Cohort
from styleseg.run.folder import Run
from tests.support import cli, dice, table, voxels

SIZES = (1, 0.96, 0.92, 0.98)


def beating(source, path, order=1, frames=range(4)):
    """The same volume, shrinking about its middle. Other frames than `frames` are blank."""
    image = nib.load(source)
    middle = (np.array(image.shape) - 1) / 2
    data = [
        ndimage.affine_transform(voxels(image), [1 / size] * 3, middle - middle / size, order=order) for size in SIZES
    ]
    series = nib.Nifti1Image(np.stack([one * (at in frames) for at, one in enumerate(data)], -1), image.affine)
    series.header.set_zooms((*image.header.get_zooms(), 0.035))
    series.header.set_xyzt_units("mm", "sec")
    path.parent.mkdir(exist_ok=True)
    nib.save(series, path)
    return series


@pytest.fixture
def checked(monkeypatch):
    """The record that train would write."""

    def check(*options):
        made = []
        monkeypatch.setattr(checks, "report", lambda record, arrays, _: made.extend([record, arrays]))
        assert cli("train", *options, "--check") == 0
        return made

    return check


def test_a_series_is_placed_once_measured_by_frame_corrected_and_scored(
    cohort, run, model, tmp_path, checked, monkeypatch
):
    source, out = cohort / "imagesTs/demo_04.nii.gz", tmp_path / "out"
    series = beating(source, tmp_path / "cine/a.nii.gz")
    truth = voxels(beating(cohort / "labelsTs/demo_04.nii.gz", tmp_path / "truth/a.nii.gz", 0, (0, 2)))
    matrices, infer = [], model._predictor.infer
    monkeypatch.setattr(
        model._predictor, "infer", lambda placed, *a, **k: matrices.append(placed.matrix) or infer(placed, *a, **k)
    )
    assert cli("predict", "cine", "--out", out) == 0
    assert len(matrices) == 4 and not np.ptp(matrices, axis=0).any()
    labels = nib.load(out / "a.nii.gz")
    ids = voxels(labels)
    assert labels.header.get_zooms() == series.header.get_zooms() and labels.header.get_xyzt_units() == ("mm", "sec")
    assert dice(ids[..., 2], truth[..., 2]) > dice(ids[..., 0], truth[..., 2])
    assert np.array_equal(sitk.GetArrayFromImage(model.predict(sitk.ReadImage("cine/a.nii.gz"))).T, ids)

    (id_, name), *_ = model.labels.items()
    volumes = 125 * np.sum(ids == id_, axis=(0, 1, 2))
    assert [(row["frame"], float(row[name])) for row in table(out / "volumes.csv")] == list(
        zip("1234", volumes, strict=True)
    )
    assert [row["frame"] for row in table(out / "qc.csv")] == list("1234")
    assert float(table(out / "changes.csv")[0]["relative_change"]) == pytest.approx(1 - volumes.min() / volumes.max())
    assert f"smallest {volumes.min():,} mm³, in frame {volumes.argmin() + 1}" in (out / "report.html").read_text(
        "utf-8"
    )

    assert cli("eval", "--predictions", out, "--labels", "truth") == 0
    assert {row["frame"] for row in table(out / "evaluation/scores.csv")} == {"1", "3"}
    expected = np.mean([dice(ids[..., frame], truth[..., frame]) for frame in (0, 2)])
    assert float(table(out / "evaluation/summary.csv")[0]["dice"]) == pytest.approx(expected)

    mended = ids.copy()
    mended[:, :, 15, 2] = truth[:, :, 15, 2]
    nib.save(nib.Nifti1Image(mended, labels.affine), out / "a.nii.gz")
    assert cli("predict", "cine", "--out", out) == 0
    assert table(out / "qc.csv")[0]["corrected"] == "in frame 3, the 1 slice that you changed"
    record, arrays = checked("--from", run, "--corrected", out)
    assert [(case.name, case.frame) for case in record.split.corrected] == [("a", 2)]
    assert np.count_nonzero(arrays["corrected-1"][1]) == truth[:, :, 15, 2].size


def test_the_other_frames_are_learned_from_and_the_pool_goes_by_patient(cohort, tmp_path, checked, capsys):
    for number in range(3):
        beating(cohort / f"imagesTr/demo_0{number}.nii.gz", tmp_path / f"cine/{number}.nii.gz")
    labels = beating(cohort / "labelsTr/demo_00.nii.gz", tmp_path / "some.nii", 0, (1,))
    nib.save(labels.slicer[..., 1], tmp_path / "one.nii")
    common = ["--dataset", tmp_path / "cine", "--atlas", "0", "--atlas-labels"]
    assert cli("train", *common, tmp_path / "one.nii", "--check") == 1 and "--atlas-frame" in capsys.readouterr().err
    record, arrays = checked(*common, tmp_path / "some.nii")
    assert checked(*common, tmp_path / "one.nii", "--atlas-frame", 2)[0].split.train == record.split.train
    frames = {(case.name, case.frame) for case in record.split.train}
    assert frames == {(name, frame) for name in "012" for frame in range(4)} - {("0", 1)}
    run = Run.create(tmp_path / "run", record, arrays)
    assert run.split == record.split and len(set(map(record.cache_key, run.split.train))) == 11
    pool = Job(run, Cohort(run, run.split.train, False), None, None).pool
    assert all(sorted(run.split.train[scan].name for scan in pool[at : at + 3]) == list("012") for at in (0, 3, 6))
