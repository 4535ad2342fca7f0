"""Corrections through the real commands. A stand-in for the networks gives each run and scan its own labels."""

import contextlib
import json
import os
import shutil
import zlib
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import styleseg
from data_util.formats import slicer
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.align import Aligner, Alignment
from styleseg.inference.predictor import Result
from styleseg.methods.hooks import Hooks
from styleseg.results import extras
from styleseg.results.filing import Filing
from styleseg.run.folder import Run
from styleseg.run.labelled import Corrected
from styleseg.run.record import Outcome
from tests import scanner
from tests.format_1 import recipe
from tests.support import cli, table, voxels

IDS = np.array([0, 2, 17, 53], np.uint8)
IMAGE, CLASSES = recipe.phantom()
MAP = Path("out/s0.nii.gz")


def labels_by(run):
    """They differ from another run's on every labelled slice."""
    rng = np.random.default_rng(zlib.crc32(Run(Path(run)).outcome.id.encode()))
    return np.where((CLASSES == 1) & (rng.random(CLASSES.shape) < 0.1), 0, CLASSES)


class StandIn:
    extra_classes, segmentation = (), None

    def __init__(self, run):
        self.run, self.classes = run, labels_by(run.folder)

    def infer(self, *_, **__):
        return Result(self.classes, signals={"certainty": 0.14})

    def own_grid(self, *_):
        return self.classes, {}


def finish_at_once(run, *_):
    for name in ("segmenter", "registrar"):
        shutil.copy(run.checkpoints / f"inherited/{name}.keras", run.folder)
    run.finish(Outcome(run.folder.name, {"segmenter": 1, "registrar": 1}, {"certainty": [0.14, 0.01]}, 1))


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Hooks, "predictor", lambda self, run, models=None: StandIn(run))
    monkeypatch.setattr(Aligner, "__call__", lambda self, scan: Alignment(np.eye(4), 0.99))
    monkeypatch.setattr("styleseg.methods.running.fit", finish_at_once)
    files = {"atlas": IMAGE, "atlas_seg": IDS[CLASSES]} | {f"in/s{n}": recipe.phantom(n + 1)[0] for n in range(3)}
    Path("in").mkdir()
    for name, array in files.items():
        nib.save(nib.Nifti1Image(array, recipe.AFFINE), f"{name}.nii.gz")
    record = recipe.write_run(Path("first")) / "run.json"
    record.write_text(record.read_text().replace("/data/scans", str(tmp_path / "in")).replace("/data", str(tmp_path)))


def predict(run="first", *more):
    return cli("predict", "in", "--run", run, "--out", "out", *more)


def train(parent, out):
    return cli("train", "--from", parent, "--dataset", "in", "--corrected", "out", "--out", out)


def mend(slices, source=MAP, target=None, mark=0):
    """As in a viewer. Gives all that it saved."""
    labels = read_labels(Path(source))
    ids = np.uint8(labels.data)
    ids[mark : mark + 4, 0:3, slices] = 17
    if str(target or source).endswith(".nrrd"):
        slicer.write(Path(target or source), labels, ids, Run(Path("first")).table.segments)
    else:
        nib.save(labels.as_image(ids), target or source)
    return ids


def with_slices(run, mended, slices):
    expected = IDS[labels_by(run)]
    expected[..., slices] = mended[..., slices]
    return expected


def row(name, file="qc"):
    return next(one for one in table(Path(f"out/{file}.csv")) if one["scan"] == name)


def learned_slices(run, name="s0"):
    (known,) = (one.labelled.known for case, one in Corrected.all_of(Run(Path(run))).items() if case.name == name)
    return np.flatnonzero(known.all(axis=(0, 1))).tolist()


@pytest.mark.parametrize("target", [MAP, "out/s0_corrected.nii.gz", "out/s0.nii.gz.seg.nrrd", "out/mine/s0.nii"])
def test_mended_slices_stay_and_the_rest_is_renewed_in_every_round(target, capsys):
    assert predict() == 0
    Path(target).parent.mkdir(exist_ok=True)
    mended, saved = mend([9, 12], target=target), Path(target).read_bytes()
    assert predict() == 0
    for parent, run in (("first", "second"), ("second", "third")):
        assert float(row("s0", "volumes")["Left ball"]) == 8 * ((CLASSES == 2).sum() + 24)
        assert (row("s0")["corrected"], row("s0")["correct_first"]) == ("the 2 slices that you changed", "")
        assert train(parent, run) == predict(run) == 0 and learned_slices(run) == [9, 12]
        np.testing.assert_array_equal(voxels(MAP), with_slices(run, mended, [9, 12]))
    assert saved in [path.read_bytes() for path in Path("out").rglob(Path(target).name)]
    assert "Corrected by you: the 2 slices" in Path("out/report.html").read_text("utf-8")


def test_a_viewer_that_still_holds_the_earlier_prediction_adds_only_its_slices():
    predict()
    shutil.copy(MAP, "open-in-the-viewer.nii.gz")
    mend([9], target="out/s1.nii.gz")
    assert train("first", "second") == predict("second") == 0
    mended = mend([14], "open-in-the-viewer.nii.gz", MAP)
    assert predict("second") == 0
    np.testing.assert_array_equal(voxels(MAP), with_slices("second", mended, [14]))


def test_corrections_from_other_folders_add_up_and_are_not_read_anew(tmp_path):
    predict()
    Path("mine").mkdir()
    mend([9], target="mine/s0.nii.gz")
    assert cli("train", "--from", "first", "--corrected", "mine", "--out", "second") == 0
    assert cli("train", "--from", "second", "--corrected", "mine", "--out", "third") == 0
    assert learned_slices("third") == [9] and predict("third") == 0
    mend([15])
    assert train("third", "fourth") == 0 and learned_slices("fourth") == [9, 15]


@pytest.mark.parametrize("late", ["write", "_described"], ids=["before its turn", "while it is written"])
def test_a_map_that_is_saved_while_predict_runs_is_kept(late, monkeypatch, capsys):
    predict()
    step, saved = getattr(Filing, late), []

    def meanwhile(*arguments):
        saved[:] = saved or [mend([9]), MAP.read_bytes()]
        return step(*arguments)

    monkeypatch.setattr(Filing, late, meanwhile)
    assert predict("first", "--save", "slicer") == (late == "_described")
    assert MAP.read_bytes() == saved[1] and "s0.nii.gz was" in capsys.readouterr().err


def test_of_two_predicts_at_once_one_does_not_take_the_others_name(monkeypatch, capsys):
    Path("other").mkdir()
    shutil.copy("in/s1.nii.gz", "other/s0.nii.gz")
    monkeypatch.setattr(Filing, "is_done", lambda *_: False)  # Each found the folder empty.
    assert predict() == 0 and cli("predict", "other", "--run", "first", "--out", "out") == 1
    assert "belongs to another scan" in capsys.readouterr().err and row("s0")["file"].endswith("in/s0.nii.gz")


def test_overwrite_drops_a_correction_and_still_keeps_its_file():
    predict()
    mend([9])
    saved = MAP.read_bytes()
    assert predict() == predict("first", "--overwrite") == predict() == 0
    np.testing.assert_array_equal(voxels(MAP), IDS[labels_by("first")])
    assert [path.read_bytes() for path in Path("out/.styleseg/saved").rglob("s0.nii.gz")] == [saved]


def test_unknown_and_exchanged_ids_are_named_and_never_counted_as_nothing(capsys):
    predict()
    nib.save(nib.Nifti1Image(voxels(MAP) + (voxels(MAP) > 0), recipe.AFFINE), MAP)
    assert predict() == 1 and "the ids 3, 18, 54" in capsys.readouterr().err
    assert [one["scan"] for one in table(Path("out/volumes.csv"))] == ["s1", "s2"] and "not counted" in row("s0")[
        "reason"
    ]
    nib.save(nib.Nifti1Image(IDS[[0, 1, 3, 2]][labels_by("first")], recipe.AFFINE), MAP)
    assert predict() == 0 and "53 where 17 was" in row("s0")["warnings"]
    assert train("first", "second") == 0 and "has its ids exchanged" in capsys.readouterr().err


def test_a_correction_is_read_under_the_orientation_that_it_was_predicted_with():
    for path in Path("in").iterdir():
        image = nib.Nifti1Image(voxels(path), recipe.AFFINE)
        image.header["sform_code"] = 0
        nib.save(nib.Nifti1Image(voxels(path), None, image.header), path)
    assert predict("first", "--orientation", "RAS") == 0  # Without it they would be taken for LAS.
    image = nib.load(MAP)
    nib.save(nib.Nifti1Image(np.where(np.arange(28) == 9, 0, voxels(MAP)).astype(np.uint8), None, image.header), MAP)
    assert train("first", "second") == 0
    (learned,) = Corrected.all_of(Run(Path("second"))).values()
    np.testing.assert_array_equal(learned.labelled.scan.data, read_scan(Path("in/s0.nii.gz"), "RAS").data)
    np.testing.assert_array_equal(learned.labelled.classes[..., 15], labels_by("first")[..., 15])


def test_the_atlass_own_labels_stand(capsys):
    assert cli("predict", "atlas.nii.gz", "--run", "first", "--out", "out") == 0
    mend([9], "out/atlas.nii.gz")
    assert train("first", "second") == 0
    output = capsys.readouterr()
    assert "atlas.nii.gz is not used" in output.err and "Learning from" not in output.out


def test_labels_that_were_there_before_the_prediction_never_enter_it():
    Path("out/truth").mkdir(parents=True)
    shutil.copy("atlas_seg.nii.gz", "out/truth/s0.nii.gz")
    assert predict() == predict() == 0
    np.testing.assert_array_equal(voxels(MAP), IDS[labels_by("first")])


def test_eval_scores_the_prediction_and_not_the_edit(caplog):
    predict()
    Path("truth").mkdir()
    mend([9, 12])
    shutil.copy(MAP, "truth")
    assert styleseg.evaluate(predictions="out", labels="truth")[0]["dice"] < 0.999 and "edited by hand" in caplog.text


def test_a_folder_with_the_results_of_two_runs_says_so(capsys):
    predict()
    assert "run" not in row("s0", "volumes")
    assert cli("train", "--from", "first", "--out", "second") == 0
    assert cli("predict", "in/s1.nii.gz", "--run", "second", "--out", "out") == 0
    assert "several runs" in capsys.readouterr().err and "come from 2 runs" in Path("out/report.html").read_text(
        "utf-8"
    )
    for file in ("qc", "volumes"):
        assert [Path(row(name, file)["run"].split(" (")[0]).name for name in ("s0", "s1")] == ["first", "second"]


def test_a_correction_in_a_folder_of_the_last_release_stays_one():
    predict()
    mended, path = mend([9]), Path("out/.styleseg/scans/s0.json")
    older = {name: value for name, value in json.loads(path.read_text()).items() if name not in ("corrected", "others")}
    path.write_text(json.dumps(older | {"counted": "0" * 24}))
    assert train("first", "second") == predict("second") == 0
    np.testing.assert_array_equal(voxels(MAP), with_slices("second", mended, [9]))


def test_an_extra_that_cannot_be_written_stops_nothing_else(monkeypatch, capsys):
    scanner.slices(Path("in/dicom"), np.int16(900 * IMAGE), recipe.AFFINE)
    monkeypatch.setitem(extras._OF_LABELS, "dicom-seg", lambda *_: {}["a vendor's field"])
    assert predict("first", "--save", "dicom-seg", "rtstruct") == 1 and "gets no dicom-seg" in capsys.readouterr().err
    assert len(table(Path("out/volumes.csv"))) == 4 and Path("out/rtstruct/dicom.dcm").exists()


class Killed(BaseException):
    pass


@pytest.mark.parametrize("seed", range(6))
def test_every_vouched_voxel_outlasts_any_order_of_predicts_edits_trainings_and_kills(seed, monkeypatch):
    rng, runs, vouched, rename = np.random.default_rng(seed), ["first"], {"s0": {}, "s1": {}}, os.replace
    free = {name: rng.permutation(range(5, 23)).tolist() for name in vouched}

    def edit(mark):
        name = str(rng.choice(list(vouched)))
        source = Path(rng.choice([f"out/{name}.nii.gz", f"out/slicer/{name}.seg.nrrd", f"out/{name}_fixed.nii.gz"]))
        target, source = source, source if source.exists() else Path(f"out/{name}.nii.gz")
        if source.exists() and (target.exists() or "fixed" in target.name):
            z = free[name].pop()
            vouched[name][z] = mend([z], source, target, mark)[..., z]

    def retrain(_):
        if any(vouched.values()):
            assert train(runs[-1], run := f"run-{len(runs)}") == 0
            runs.append(run)

    def predict_whole(_):
        assert predict(runs[-1], "--save", "slicer") == 0

    def predict_until_killed(_):
        left = [int(rng.integers(1, 25))]

        def dying(source, target):
            left[0] -= 1
            if left[0] <= 0:
                raise Killed
            rename(source, target)

        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            patch.setattr(os, "replace", dying)
            predict(runs[-1], "--save", "slicer")

    predict_whole(0)
    steps = rng.choice([edit, edit, retrain, predict_whole, predict_until_killed, predict_until_killed], 16)
    for mark, step in enumerate([edit, *steps, predict_until_killed, retrain, predict_whole]):
        step(mark)
    for name, slices in vouched.items():
        expected = IDS[labels_by(runs[-1])]
        for z, ids in slices.items():
            expected[..., z] = ids
        np.testing.assert_array_equal(voxels(Path(f"out/{name}.nii.gz")), expected)
        assert float(row(name, "volumes")["Left ball"]) == 8 * (expected == 17).sum()
        assert not slices or learned_slices(runs[-1], name) == sorted(slices)
