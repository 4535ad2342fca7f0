"""Studies that could give a wrong table with exit status 0."""

import base64
import io
import json
import os
import shutil
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import styleseg
from data_util.formats.label_maps import read_labels
from styleseg.run.folder import Run
from tests.stand_in import CLASSES, IDS, IMAGE, Page, labels_by, patient, predict, row, rows, save, train
from tests.support import cli, table, voxels


def pet(path, level):
    save(path, np.full(IMAGE.shape, level, np.float32))


def means():
    return {(one["scan"], float(one["mean"])) for one in rows("maps")}


def patients(*names):
    """In place of the usual scans. Their maps have the means 10, 20 and so on."""
    shutil.rmtree("in")
    for number, name in enumerate(names):
        save(f"in/{name}.nii.gz", patient(number))
        pet(f"pet/{name}.nii.gz", 10 * (number + 1))


def correct(path):
    ids = voxels(Path(path)).copy()
    ids[:4, :3, 9] = 17
    save(path, ids)
    return ids


def test_a_map_of_a_patient_who_has_no_scan_is_an_error(capsys):
    patients("site1_AB", "p3_pre")
    shutil.rmtree("pet")
    pet("pet/site1_CD.nii.gz", 99)
    pet("pet/p3_post.nii.gz", 77)
    assert predict("first", "--maps", "pet") == 1 and capsys.readouterr().err.count("has the name of no scan") == 2
    assert not means()


def test_a_map_goes_with_its_scans_name_subject_or_name_but_for_the_contrast():
    patients("p1", "p2_t1", "sub-3_ses-a_T1w")
    for name, level in {"adc/p1": 1, "fdg/p1_pet": 2, "fdg/p2_pet": 3, "fdg/sub-3_ses-a_trc-FDG_pet": 4}.items():
        pet(f"{name}.nii.gz", level)
    assert predict("first", "--maps", "adc", "fdg") == 0
    assert means() == {("p1", 1), ("p1", 2), ("p2_t1", 3), ("sub-3_ses-a_T1w", 4)}


def test_the_map_of_a_scan_that_failed_waits_for_that_scan():
    patients("pat_AB", "pat_CD")
    os.truncate("in/pat_CD.nii.gz", 500)
    assert predict("first", "--maps", "pet") == 1 and means() == {("pat_AB", 10)}
    save("in/pat_CD.nii.gz", patient(1))
    assert predict() == 0 and means() == {("pat_AB", 10), ("pat_CD", 20)}


def test_a_map_whose_name_now_fits_another_scan_is_measured_for_neither(capsys):
    patients("p1", "p2")
    assert predict("first", "--maps", "pet") == 0
    os.rename("in/p1.nii.gz", "in/p5.nii.gz")
    save("in/p1.nii.gz", patient(7))
    for _ in range(2):
        assert predict() == 1 and "belonged to the scan that is now named p5" in capsys.readouterr().err
        assert means() == {("p2", 20)}
    os.rename("pet/p1.nii.gz", "pet/p5.nii.gz")
    assert predict() == 0 and means() == {("p5", 10), ("p2", 20)}


def test_scans_that_had_each_others_names_get_their_maps_once_these_are_given_anew():
    patients("p1", "p2")
    assert predict("first", "--maps", "pet") == 0
    for old, new in (("p1", "x"), ("p2", "p1"), ("x", "p2")):
        os.rename(f"in/{old}.nii.gz", f"in/{new}.nii.gz")
    assert predict() == 1 and not means()
    assert cli("review", "out", "--forget", "maps") == 0 and not Path("out/maps.csv").exists()
    assert predict("first", "--maps", "pet") == 0 and means() == {("p1", 10), ("p2", 20)}


def test_review_notices_deleted_scans_and_changed_maps_as_predict_does():
    patients("p1", "p2", "p3")
    assert predict("first", "--maps", "pet") == 0
    os.remove("in/p1.nii.gz")
    os.remove("pet/p2.nii.gz")
    os.rename("in/p3.nii.gz", "in/p4.nii.gz")
    pet("pet/p2_adc.nii.gz", 7)
    assert cli("review", "out") == 0 and [one["scan"] for one in rows()] == ["p2", "p3"]
    assert means() == {("p2", 7), ("p3", 30)}


def test_the_broken_map_of_a_scan_that_is_left_out_is_no_error():
    patients("p1", "p2")
    assert predict("first", "--maps", "pet") == 0
    Path("pet/p1.nii.gz").write_text("junk")
    assert cli("review", "out") == 1
    assert cli("review", "out", "--leave-out", "p1") == 0 and means() == {("p2", 20)}


def test_a_copied_project_no_longer_reads_the_originals_files(tmp_path_factory, monkeypatch):
    patients("p1", "p2", "p3")
    assert predict("first", "--maps", "pet") == 0
    monkeypatch.chdir(shutil.copytree(".", tmp_path_factory.mktemp("other") / "copy"))
    os.remove("in/p1.nii.gz")
    os.rename("in/p2.nii.gz", "in/p9.nii.gz")
    assert predict() == 0 and [one["scan"] for one in rows()] == ["p3", "p9"]
    assert all(one["map"].startswith(os.getcwd()) and one["run"].startswith(os.getcwd()) for one in rows("maps"))


@pytest.mark.parametrize("command", [predict, lambda: cli("review", "out")])
def test_labels_under_a_name_of_no_scan_are_named(command, capsys):
    assert predict() == 0 and "no scan has this name" not in capsys.readouterr().err
    shutil.copy("out/s1.nii.gz", "out/s1_edited_JS.nii.gz")
    correct("out/s1_edited_JS.nii.gz")
    assert command() == 0 and "s1_edited_JS.nii.gz: no scan has this name" in capsys.readouterr().err


def test_an_empty_correction_has_a_note_beside_its_volumes(capsys):
    assert predict() == 0
    save("out/s1.nii.gz", np.zeros(IMAGE.shape, np.uint8))
    assert predict() == 0 and "label map of s1 is empty" in capsys.readouterr().err
    assert [one["notes"] for one in rows()] == ["", "the corrected label map is empty", ""]


def test_each_run_keeps_its_own_scores():
    for name in ("s0", "s1", "s2"):
        save(f"truth/{name}.nii.gz", IDS[CLASSES])
    assert predict() == 0 and cli("eval", "--predictions", "out", "--labels", "truth") == 0
    before = Path("out/report.html").read_text("utf-8")
    assert cli("train", "--from", "first", "--dataset", "in", "--out", "second") == 0
    os.remove("truth/s0.nii.gz")
    assert predict("second") == 0 and cli("eval", "--predictions", "out", "--labels", "truth") == 0
    assert Path("out/report.html").read_text("utf-8") != before
    assert cli("review", "out", "--run", "first") == 0 and Path("out/report.html").read_text("utf-8") == before


def test_a_shard_skips_the_maps_of_other_shards_and_says_that_it_is_partial():
    patients("pat_AB", "pat_CD")
    assert predict("first", "--maps", "pet", "--shard", "1/2") == 0 and means() == {("pat_AB", 10)}
    assert "1 more was not yet segmented" in Path("out/methods.txt").read_text()
    assert predict("first", "--maps", "pet", "--shard", "2/2") == 0 and means() == {("pat_AB", 10), ("pat_CD", 20)}


def test_maps_follow_a_new_file_and_stay_when_the_scans_move():
    patients("p0")
    predict("first", "--maps", "pet")
    pet("pet/p0.nii.gz", 7)
    assert predict() == 0 and means() == {("p0", 7)}
    os.rename("in/p0.nii.gz", "in/baseline.nii.gz")
    os.rename("in", "moved")
    assert predict("first", "--save", "slicer", scans="moved") == 0 and means() == {("baseline", 7)}
    os.remove("pet/p0.nii.gz")
    assert predict(scans="moved") == 0 and not means()


def test_a_map_that_covers_part_of_a_structure_says_how_much():
    patients("p0")
    save("pet/p0_short.nii.gz", np.ones((32, 20, 28), np.float32))
    pet("pet/p0_masked.nii.gz", np.where(np.arange(40)[:, None] < 20, 1, np.nan))
    assert predict("first", "--maps", "pet") == 0
    body = labels_by("first") == 1
    found = {Path(one["map"]).name[:-7]: one for one in rows("maps") if one["structure"] == "Body"}
    for name in ("p0_short", "p0_masked"):
        assert float(found[name]["measured_share"]) == pytest.approx(body[:, :20].sum() / body.sum())
        assert (found[name]["flag"], float(found[name]["volume_mm3"])) == ("1", 8 * body[:, :20].sum())
        assert name in row("p0")["warnings"]
    assert (found["p0"]["measured_share"], found["p0"]["flag"]) == ("1", "0")


def test_two_images_of_one_subject_get_two_files_in_bids_or_an_error(capsys):
    patients("sub-01_hemi-L_T1w", "sub-01_hemi-R_T1w", "sub-01_hemi-R_T2w")
    for name, status in (("L_T1w", 0), ("R_T1w", 0)):
        assert predict("first", "--bids", "der", scans=f"in/sub-01_hemi-{name}.nii.gz") == status
    mended = correct("out/sub-01_hemi-R_T1w.nii.gz")
    assert predict(scans="in/sub-01_hemi-R_T2w.nii.gz") == 1 and "belongs to another scan" in capsys.readouterr().err
    assert [path.name for path in sorted(Path("der").rglob("*.gz"))] == [
        f"sub-01_desc-hemi{s}_dseg.nii.gz" for s in "LR"
    ]
    assert np.array_equal(voxels(Path("der/sub-01/anat/sub-01_desc-hemiR_dseg.nii.gz")), mended)


def test_copies_follow_a_correction_unasked_until_they_are_forgotten():
    patients("sub-01_T1w")
    predict("first", "--bids", "der", "--save", "slicer", "meshes")
    mesh = next(Path("out/meshes").rglob("17_*.ply"))
    before, mended = mesh.read_bytes(), correct("out/sub-01_T1w.nii.gz")
    assert predict() == 0 and mesh.read_bytes() != before
    assert np.array_equal(read_labels(Path("out/slicer/sub-01_T1w.seg.nrrd")).data, mended)
    assert Path("der/sub-01/anat/sub-01_dseg.nii.gz").read_bytes() == Path("out/sub-01_T1w.nii.gz").read_bytes()
    assert cli("review", "out", "--forget", "meshes") == predict() == 0 and not mesh.exists()


def test_a_renamed_scan_has_one_row_and_a_deleted_one_none(capsys):
    predict()
    os.rename("in/s0.nii.gz", "in/s0_baseline.nii.gz")
    os.remove("in/s1.nii.gz")
    assert predict() == 0 and "The file of s1 is gone" in capsys.readouterr().err
    assert [one["scan"] for one in rows()] == ["s0_baseline", "s2"] and not Path("out/s0.nii.gz").exists()
    assert "given for 2 scans" in Path("out/methods.txt").read_text() and "file deleted" in row("s1")["reason"]
    assert cli("review", "out", "--remove", "s1") == 0 and row("s1") is None


def test_results_stay_when_their_scans_cannot_be_reached():
    predict()
    shutil.move("in", "unmounted")
    mended = correct("out/s0.nii.gz")
    assert cli("review", "out") == 0 and len(rows()) == 3 and "file is gone" in row("s1", "volumes")["notes"]
    assert float(row("s0", "volumes")["Left ball"]) == 8 * np.sum(mended == 17)
    assert [row(name, "measurements")["mean"] == "" for name in ("s0", "s1")] == [True, False]


def test_scans_that_exchange_their_names_keep_their_corrections():
    predict()
    shutil.copy("out/s0.nii.gz", "out/s0_fixed.nii.gz")
    mended = correct("out/s0_fixed.nii.gz")
    for old, new in (("s0", "x"), ("s1", "s0"), ("x", "s1")):
        os.rename(f"in/{old}.nii.gz", f"in/{new}.nii.gz")
    assert predict() == predict() == 0
    assert np.array_equal(voxels(Path("out/s1.nii.gz")), mended) and row("s0")["corrected"] == ""


def test_a_copy_of_a_scan_gets_its_label_map_and_is_counted_once(capsys):
    nib.save(nib.load("in/s0.nii.gz").as_reoriented([[0, -1], [2, 1], [1, 1]]), "in/twin.nii")
    assert predict() == 0 and "twin: a copy of another scan" in capsys.readouterr().err
    assert [one["scan"] for one in rows()] == ["s0", "s1", "s2"] and "same voxels as s0" in row("twin")["reason"]
    assert voxels(Path("out/twin.nii.gz")).shape == (32, 28, 40)
    mended = correct("out/s0.nii.gz")
    os.remove("in/s0.nii.gz")
    assert predict() == 0 and [one["scan"] for one in rows()] == ["s1", "s2", "twin"]
    assert np.array_equal(read_labels(Path("out/twin.nii.gz")).data, mended)


def test_a_correction_belongs_to_its_scan_and_not_to_its_file(capsys):
    predict()
    mended = correct("out/s0.nii.gz")
    save("in/s0.nii.gz", patient(7))
    assert predict() == 0 and "now holds another scan" in capsys.readouterr().err and row("s0")["corrected"] == ""
    save("in/s0.nii.gz", patient(0))
    assert predict() == 0 and np.array_equal(voxels(Path("out/s0.nii.gz")), mended)


def test_a_copied_project_writes_into_its_own_folders(tmp_path, monkeypatch, tmp_path_factory):
    patients("sub-01_T1w")
    predict("first", "--bids", "der", "--maps", "pet")
    before = (in_bids := Path("der/sub-01/anat/sub-01_dseg.nii.gz")).read_bytes()
    monkeypatch.chdir(shutil.copytree(tmp_path, tmp_path_factory.mktemp("copy") / "project"))
    mended = correct("out/sub-01_T1w.nii.gz")
    assert cli("review", "out") == 0 and np.array_equal(voxels(in_bids), mended)
    assert (tmp_path / in_bids).read_bytes() == before


def truth(*names):
    for name in names:
        save(f"truth/{name}.nii.gz", IDS[CLASSES])


def scored(predictions="out"):
    (summary,) = styleseg.evaluate(predictions=predictions, labels="truth")
    return [one["scan"] for one in table(Path(predictions, "evaluation/by_scan.csv"))], summary["run"]


def test_eval_leaves_out_the_atlas_under_any_name_and_format(caplog):
    nib.save(nib.load("atlas.nii.gz"), "in/again.mgz")
    truth("again", "s0")
    assert predict() == 0 and scored() == (["s0"], "out") and "has learned from the labels of again" in caplog.text


def test_a_pack_says_what_it_has_learned_from_and_holds_no_corrections():
    predict()
    save("out/s1.nii.gz", np.roll(IDS[CLASSES], 3, axis=1))
    assert train("first", "second") == cli("pack", "--run", "second", "--out", "two.styleseg") == 0
    os.rename("in/s1.nii.gz", "in/renamed.nii.gz")
    truth("s0", "renamed")
    assert cli("predict", "in", "--run", "two.styleseg", "--out", "again") == 0
    assert scored("again") == (["s0"], "again (not one-shot)")
    assert cli("pack", "--run", "first", "--out", "one.styleseg") == 0
    one, two = (Run(Path(f"{name}.styleseg")) for name in ("one", "two"))
    np.testing.assert_allclose(one.shares, two.shares, atol=0.1)
    np.testing.assert_array_equal(two.shares, Run(Path("second")).shares)
    assert len(two.array("classes")) == 1


@pytest.mark.parametrize("ending", ["nii.gz", "mgz"])
def test_eval_refuses_a_prediction_as_the_truth(ending):
    predict()
    Path("truth").mkdir()
    nib.save(nib.load("out/s0.nii.gz"), f"truth/s0.{ending}")
    with pytest.raises(styleseg.InputError, match="unchanged prediction"):
        scored()


def test_volumes_carry_the_flag_and_the_doubts(caplog):
    save("in/noise.nii.gz", np.random.default_rng(0).random(IMAGE.shape, np.float32))
    sized = nib.load("in/s1.nii.gz")
    sized.header["pixdim"][1:4] = 2.5
    nib.save(nib.Nifti1Image(voxels(sized), None, sized.header), "in/s1.nii.gz")
    assert predict() == 0
    assert {one["scan"]: (one["flag"], one["notes"]) for one in rows()} == {
        "noise": ("1", ""), "s0": ("0", ""), "s1": ("0", "the voxel size was guessed"), "s2": ("0", ""),
    }  # fmt: skip
    model = styleseg.load("first")
    caplog.clear()
    model.predict("in/s0.nii.gz")
    assert not caplog.text
    model.predict("in/noise.nii.gz")
    assert "check the result for in/noise.nii.gz" in caplog.text


def test_a_structure_at_the_scans_edge_says_so_in_its_row():
    predict()
    correct("out/s0.nii.gz")
    assert predict() == 0 and row("s0", "volumes")["notes"] == "Left ball may be cut by the scan's edge"
    assert [bool(one["notes"]) for one in rows("measurements") if one["scan"] == "s0"] == [False, True, False]


@pytest.mark.parametrize(("shift", "flag"), [(0, "0"), (4, "1")])
def test_a_series_in_which_the_patient_moves_is_flagged(shift, flag):
    save("in/s0.nii.gz", np.stack([IMAGE, 1.5 * ndimage.shift(IMAGE, (0, shift, 0), order=0), patient(0)], -1))
    assert predict() == 0 and {one["flag"] for one in rows("changes")} == {flag}


def test_a_folder_whose_name_begins_with_sub_is_no_subject():
    patients("p0", "p1")
    Path("sub-cortical").mkdir()
    for folder in ("in", "pet"):
        shutil.move(folder, "sub-cortical")
    truth("p0", "p1")
    assert predict("first", "--maps", "sub-cortical/pet", scans="sub-cortical/in") == 0
    assert means() == {("p0", 10), ("p1", 20)}
    assert styleseg.evaluate(predictions="out", labels="truth")[0]["subjects"] == 2


def test_no_download_has_a_scan_that_is_left_out_or_a_training_patient():
    patients("site1_AB", "p1")
    Path("first/examples.png").write_bytes(b"training patients")
    assert cli("predict", "in/site1_AB.nii.gz", "in/p1.nii.gz", "--run", "first", "--out", "out", "--maps", "pet") == 0
    pictures = [Path(f"out/.styleseg/pictures/{name}.jpg").read_bytes() for name in ("p1", "site1_AB")]
    page = Page()
    page.mark("site1_AB", "left out")
    with zipfile.ZipFile(io.BytesIO(page.ask("GET", "downloads/results.zip"))) as archive:
        everything = b"".join(name.encode() + archive.read(name) for name in archive.namelist())
    assert [base64.b64encode(one) in everything for one in (*pictures, b"training patients")] == [True, False, False]
    assert b"site1_AB" not in everything + page.ask("GET", "downloads/qc.csv")
    assert row("site1_AB")["review"] == "left out"


def test_train_and_predict_write_events():
    os.truncate("in/s2.nii.gz", 500)
    assert predict("first", "--events", "events.jsonl") == 1
    events = [json.loads(line) for line in Path("events.jsonl").read_text().splitlines()]
    assert {one["name"]: one["state"] for one in events if one["event"] == "scan"} == {
        "s0": "done",
        "s1": "done",
        "s2": "failed",
    }
    assert (events[0]["event"], events[-1]["state"]) == ("start", "failed") and "s2.nii.gz" in events[-1]["problems"][0]
    assert cli("review", "out", "--leave-out", "s2") == predict() == 0
    assert cli("train", "--from", "first", "--dataset", "in", "--leave-out", "s2", "--events", "train.jsonl") == 0
    assert json.loads(Path("train.jsonl").read_text().splitlines()[-1])["state"] == "done"
