import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import styleseg
from data_util.datasets.case import file_hash
from data_util.formats import slicer
from styleseg.engine.learner import Learner
from styleseg.run.folder import Run
from styleseg.study.opening import open_study
from styleseg.study.training_labels import gather_corrections
from tests.format_1 import recipe
from tests.support import cli, dice, read_labelled, table, voxels, write_config

SLICES = [12, 17, 22]


@pytest.fixture(scope="module")
def predicted(trained, cohort, once):
    def make(folder):
        assert cli("predict", cohort / "imagesTr", cohort / "imagesTs", "--run", trained, "--out", folder) == 0

    return once("predicted", make)


@pytest.fixture
def segmented(predicted, run):
    return Path(shutil.copytree(predicted, "segmented"))


def truth(cohort, name):
    return next(cohort.glob(f"labels*/{name}.nii.gz"))


def correct(path, true, where=np.s_[:]):
    """As a viewer does, which keeps the header."""
    image = nib.load(path)
    ids = np.array(image.dataobj)
    ids[where] = voxels(true)[where]
    nib.save(nib.Nifti1Image(ids, image.affine, image.header), path)


def gathered(folder, run):
    opened = Run(run)
    return {
        case.name: one.labelled
        for case, one in gather_corrections(
            open_study(Path(folder)), Path(folder), opened, opened.split.everyone, opened.split.atlases, True
        ).items()
    }


def test_only_what_was_changed_is_taken_for_truth(segmented, run, cohort):
    nib.save(
        nib.Nifti1Image(
            np.float32(voxels(segmented / "demo_03.nii.gz")), nib.load(segmented / "demo_03.nii.gz").affine
        ),
        segmented / "demo_03.nii.gz",
    )
    with pytest.raises(styleseg.InputError, match="holds no corrected label map"):
        gathered(segmented, run)
    correct(segmented / "demo_01.nii.gz", truth(cohort, "demo_01"), np.s_[:, :, SLICES])
    scan, labels = read_labelled(cohort / "imagesTr/demo_02.nii.gz", truth(cohort, "demo_02"))
    slicer.write(segmented / "demo_02.seg.nrrd", scan, labels.data, Run(run).table.segments)
    taken = gathered(segmented, run)
    assert sorted(taken) == ["demo_01", "demo_02"] and taken["demo_02"].known is None
    assert np.flatnonzero(taken["demo_01"].known.any(axis=(0, 1))).tolist() == SLICES
    np.testing.assert_array_equal(Run(run).table.to_ids(taken["demo_02"].classes), labels.data)
    shutil.rmtree(segmented / ".styleseg")  # as when the maps are copied elsewhere
    again = gathered(segmented, run)
    assert sorted(again) == sorted(taken)
    np.testing.assert_array_equal(again["demo_01"].known, taken["demo_01"].known)
    (segmented / "demo_02.seg.nrrd").rename(segmented / "Segmentation.seg.nrrd")
    with pytest.raises(styleseg.InputError, match="no scan has the name of Segmentation"):
        gathered(segmented, run)


def test_the_loop_from_correcting_to_a_second_run(segmented, run, cohort, monkeypatch, capsys, without_quality):
    correct(segmented / "demo_01.nii.gz", truth(cohort, "demo_01"), np.s_[:, :, SLICES])
    correct(segmented / "demo_04.nii.gz", truth(cohort, "demo_04"))
    before = {path: file_hash(path) for path in [*run.rglob("*.*"), *segmented.glob("*.gz")] if path.is_file()}
    config = write_config(Path("short.toml"), final_registration=False)
    command = ("--from", run, "--corrected", segmented, "--seg-steps", 8, "--config", config)
    step = Learner.step
    steps = []

    def interrupted(self, batches, rate):
        steps.append(rate)
        if len(steps) == 6:
            raise KeyboardInterrupt
        return step(self, batches, rate) if self.name == "segmenter" else 0.0  # The other is slow to trace.

    monkeypatch.setattr(Learner, "step", interrupted)
    assert cli("train", *command, "--iterations", 1) == 130
    assert cli("train", *command, "--iterations", 1) == 0
    output = capsys.readouterr().out
    assert "demo_01.nii.gz: the 3 slices that you changed" in output and "Resuming" in output
    assert "aligning scans" not in output  # The first run has done that.
    assert output.index("labelling 0") < output.index("segmentation 1")  # It keeps what its scans have taught it.
    assert set(Run(Path("runs/demo-2")).outcome.models) == set(Run(run).outcome.models)
    assert before == {path: file_hash(path) for path in before}
    saved = json.loads(Path("runs/demo-2/run.json").read_text())
    assert (saved["one_shot"], saved["labels_seen"], saved["ancestry"][0]["id"]) == (False, 3, Run(run).outcome.id)

    assert cli("predict", cohort / "imagesTr", cohort / "imagesTs", "--out", segmented) == 0
    kept = sorted(path.name[:7] for path in segmented.glob("*.gz") if file_hash(path) == before[path])
    assert kept == ["demo_04"]
    mended = voxels(segmented / "demo_01.nii.gz")[..., SLICES]
    np.testing.assert_array_equal(mended, voxels(truth(cohort, "demo_01"))[..., SLICES])
    assert not {row["scan"] for row in table(segmented / "qc.csv") if row["correct_first"]} & {"demo_01", "demo_04"}
    # Eight steps from nothing would label next to nothing.
    assert dice(voxels(segmented / "demo_05.nii.gz"), voxels(truth(cohort, "demo_05"))) > 0.6
    for options in (
        {"predictions": segmented, "labels": cohort / "labelsTs"},
        {"run": [run, "runs/demo-2"], "using": "segmentation"},
    ):
        rows = styleseg.evaluate(**options)
        assert {row["scans"] for row in rows} == {1} and rows[-1]["run"].endswith("(not one-shot)")

    (segmented / "demo_04.nii.gz").unlink()  # The run has its own copy.
    assert cli("train", "--from", "runs/demo-2", "--check") == 0
    assert "3 labelled, 2 training and 1 test scans" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--corrected", "."], "--corrected needs --from"),
        (["--from", "runs/demo", "--out", "runs/demo", "--overwrite"], "which --from keeps"),
        (["--from", "runs/demo", "--method", "sas"], "method cannot change"),
        (["--from", "runs/demo", "--merge", "tissues"], "keeps the labels"),
    ],
)
def test_what_cannot_go_on_is_refused(arguments, message, run, capsys):
    assert cli("train", *arguments) == 1 and message in capsys.readouterr().err


def test_a_run_of_format_1_goes_on_with_new_scans_and_a_correction_that_cannot_be_aligned(
    tmp_path, monkeypatch, without_quality
):
    monkeypatch.setattr(Learner, "step", lambda self, batches, rate: 0.0)
    folder, (image, classes) = recipe.write_run(tmp_path / "old"), recipe.phantom()
    files = {"a": image, "a_seg": np.array([0, 2, 17, 53], np.uint8)[classes], "new/b": recipe.phantom(1.5)[0]}
    files |= {"new/c": np.pad(files["new/b"] + 0.1, [(0, 40), (0, 0), (0, 0)], "reflect")}
    files |= {"drawn/c": np.pad(files["a_seg"], [(0, 40), (0, 0), (0, 0)])}
    for name, array in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        nib.save(nib.Nifti1Image(array, recipe.AFFINE), tmp_path / f"{name}.nii.gz")
    saved = json.loads((folder / "run.json").read_text())
    saved["split"]["atlases"][0] |= {"image": str(tmp_path / "a.nii.gz"), "labels": str(tmp_path / "a_seg.nii.gz")}
    (folder / "run.json").write_text(json.dumps(saved))
    steps = {"iterations": 1, "seg_steps": 1, "reg_steps": 1, "refine_steps": 0, "calibration": 0}
    new = Run(styleseg.train(tmp_path / "new", from_run=folder, corrected=tmp_path / "drawn", **steps))
    assert [case.name for case in (*new.split.corrected, *new.split.train)] == ["c", "b"]
    assert dice(*new.array("classes")[:2]) > 0.8
    assert new.settings.schedule.self_training_rounds[0] == 0  # The U-Net has never seen these scans.
    old, now = (one.load_model("segmenter").stem.conv.kernel.numpy() for one in (Run(folder), new))
    np.testing.assert_array_equal(now, old)
