"""Corrections through the real commands. A stand-in for the networks gives each run and scan its own labels."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import styleseg
from data_util.formats import slicer
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from styleseg.results import extras, update
from styleseg.run.folder import Run
from styleseg.run.labelled import Corrected
from styleseg.study import scans
from tests import scanner
from tests.format_1 import recipe
from tests.stand_in import CLASSES, IDS, IMAGE, Page, labels_by, predict, row, train
from tests.support import cli, table, voxels

MAP = Path("out/s0.nii.gz")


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


@pytest.mark.parametrize(
    "late", [(scans, "add_prediction"), (update, "_label_map")], ids=["before", "as it is written"]
)
def test_a_map_that_is_saved_while_predict_runs_is_kept(late, monkeypatch):
    predict()
    assert cli("train", "--from", "first", "--out", "second") == 0
    step, saved = getattr(*late), []

    def meanwhile(*arguments):
        saved[:] = saved or [mend([9]), MAP.read_bytes()]
        return step(*arguments)

    monkeypatch.setattr(*late, meanwhile)
    assert predict("second") == 0
    np.testing.assert_array_equal(voxels(MAP), with_slices("second", saved[0], [9]))
    assert saved[1] in [path.read_bytes() for path in Path("out").rglob("s0.nii.gz")]


def test_another_scan_does_not_take_a_name(capsys):
    Path("other").mkdir()
    shutil.copy("in/s1.nii.gz", "other/s0.nii.gz")
    assert predict() == 0 and predict(scans="other") == 1
    assert "belongs to another scan" in capsys.readouterr().err and row("s0")["file"].endswith("in/s0.nii.gz")
    assert row("s0", "volumes")


def test_thin_edits_count_as_their_voxels_and_the_page_states_its_slices():
    predict()
    ids = voxels(MAP).copy()
    ids[3, 5:15, [9, 12]] = 17
    nib.save(nib.Nifti1Image(ids, recipe.AFFINE), MAP)
    Page().paint("s1", np.s_[3, 5:15, [9, 12]], [(2, 9), (2, 12)])
    assert train("first", "second") == predict("second") == 0
    assert [row(name)["corrected"] for name in ("s0", "s1")] == [
        f"the {n} that you changed" for n in ("20 voxels", "2 slices")
    ]
    expected = IDS[labels_by("second")]
    expected[3, 5:15, [9, 12]] = 17
    np.testing.assert_array_equal(voxels(MAP), expected)
    assert learned_slices("second", "s1") == [9, 12]


def test_a_slice_that_is_changed_back_in_a_viewer_follows_and_the_plain_prediction_is_no_correction():
    predict()
    shutil.copy(MAP, "plain.nii.gz")
    mend([9, 12])
    predict()
    mended = mend([9], "plain.nii.gz", MAP)
    assert predict() == 0 and np.array_equal(voxels(MAP), mended)
    shutil.copy("plain.nii.gz", MAP)
    assert predict() == 0 and row("s0")["corrected"] == ""


def test_a_viewer_that_was_opened_before_an_edit_on_the_page_does_not_undo_it():
    predict()
    shutil.copy(MAP, "open-in-the-viewer.nii.gz")
    on_the_page = Page().paint("s0", np.s_[:4, :3, 9], [(2, 9)])
    in_the_viewer = mend([14], "open-in-the-viewer.nii.gz", MAP)
    assert predict() == 0
    np.testing.assert_array_equal(voxels(MAP), np.maximum(on_the_page, in_the_viewer))


def test_a_withdrawn_correction_comes_back_with_its_copy():
    predict()
    mended = mend([9])
    assert cli("review", "out", "--withdraw", "s0") == 0 and row("s0")["corrected"] == ""
    shutil.copy(min(Path("out/.styleseg/saved").rglob("s0.nii.gz")), MAP)
    assert cli("review", "out") == 0 and row("s0")["corrected"] and np.array_equal(voxels(MAP), mended)


def test_overwrite_drops_a_correction_and_still_keeps_its_file():
    predict()
    mend([9])
    saved = MAP.read_bytes()
    assert predict() == predict("first", "--overwrite") == predict() == 0
    np.testing.assert_array_equal(voxels(MAP), IDS[labels_by("first")])
    assert saved in [path.read_bytes() for path in Path("out/.styleseg/saved").rglob("s0.nii.gz")]


def test_unknown_and_exchanged_ids_are_named_and_never_counted_as_nothing(capsys):
    predict()
    nib.save(nib.Nifti1Image(voxels(MAP) + (voxels(MAP) > 0), recipe.AFFINE), MAP)
    assert predict() == 1 and "the ids 3, 18, 54" in capsys.readouterr().err
    assert [one["scan"] for one in table(Path("out/volumes.csv"))] == ["s1", "s2"] and "not counted" in row("s0")[
        "reason"
    ]
    nib.save(nib.Nifti1Image(IDS[[0, 1, 3, 2]][labels_by("first")], recipe.AFFINE), MAP)
    assert predict() == 0 and "53 where 17 was" in row("s0")["warnings"]
    assert "has its ids exchanged" in capsys.readouterr().err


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
    assert "several runs" in capsys.readouterr().err and "come from several runs" in Path("out/report.html").read_text(
        "utf-8"
    )
    for file in ("qc", "volumes"):
        assert [Path(row(name, file)["run"].split(" (")[0]).name for name in ("s0", "s1")] == ["first", "second"]


def test_an_extra_that_cannot_be_written_stops_nothing_else(monkeypatch, capsys):
    scanner.slices(Path("in/dicom"), np.int16(900 * IMAGE), recipe.AFFINE)
    monkeypatch.setitem(extras._OF_LABELS, "dicom-seg", lambda *_: {}["a vendor's field"])
    assert predict("first", "--save", "dicom-seg", "rtstruct") == 1 and "gets no dicom-seg" in capsys.readouterr().err
    assert len(table(Path("out/volumes.csv"))) == 4 and Path("out/rtstruct/dicom.dcm").exists()
