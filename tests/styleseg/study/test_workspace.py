"""A study in the workbench, through its server: where it lies, and how it goes from one run to the next."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from data_util.errors import InputError
from styleseg.methods import running
from styleseg.run.folder import Run
from tests.stand_in import CLASSES, IDS, NAMES, Page, finish_at_once, labels_by, patient, predict, save
from tests.support import cli, table, voxels

WITH_A_FOURTH = np.where(np.indices(CLASSES.shape)[1] < 8, 4 * (CLASSES > 0), CLASSES), NAMES | {60: "Tip"}


@pytest.fixture(autouse=True)
def no_symmetry(monkeypatch):
    monkeypatch.setattr("styleseg.planning.design.left_right_pairs", lambda *_: None)


def opened(scans="in", run=None):
    return Page(scans, run, None)


@pytest.fixture
def page():
    """Trained on a drawing of s0."""
    page = opened()
    page.draw_atlas("s0")
    assert page.job("train", atlas="s0")["state"] == "done"
    return page


def results(file="volumes"):
    return {one["scan"]: one for one in table(Path(f"runs/in/predictions/{file}.csv"))}


def interrupt(monkeypatch, error):
    def fit(*_):
        monkeypatch.setattr(running, "fit", finish_at_once)
        raise error

    monkeypatch.setattr(running, "fit", fit)


def test_two_folders_of_one_name_are_two_studies():
    for number, site in enumerate("AB"):
        save(f"site{site}/scans/p0.nii.gz", patient(number))
        page = opened(f"site{site}/scans")
        assert not page.load("p0", "atlas")[0].indices.any()
        page.draw_atlas("p0", np.roll(CLASSES, number, 0))
    assert np.array_equal(opened("siteA/scans").load("p0", "atlas")[0].indices, CLASSES)
    assert sorted(path.parent.name for path in Path("runs").glob("*/*.nrrd")) == ["scans-labels", "siteB-scans-labels"]


def test_a_study_is_found_from_another_directory_by_a_later_run_and_after_a_move(page, tmp_path_factory, monkeypatch):
    page.mark("s1", "right")
    assert page.job("improve")["state"] == "done"
    project = Path.cwd()
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    for again in (opened(project / "in"), opened(project / "in", project / "runs/in-2")):
        assert again.row("s1")["mark"] == "right" and len(again.study()["runs"]) == 2
    moved = opened(shutil.copytree(project, Path("copy").absolute()) / "in")
    assert moved.row("s1")["mark"] == "right" and "copy" in moved.study()["predictions"]


def test_a_drawing_follows_its_scan_and_never_goes_to_another(page):
    os.rename("in/s0.nii.gz", "in/renamed.nii.gz")
    save("in/s0.nii.gz", patient(9))
    assert [one["name"] for one in page.study()["drawn"]] == ["renamed"]
    page.draw_atlas("s0", np.roll(CLASSES, 2, 0))
    assert np.array_equal(page.load("renamed", "atlas")[0].indices, CLASSES)
    assert page.row("s0")["state"] == "not segmented yet" and page.row("renamed")["state"] == "counted"


def test_added_and_missing_scans_are_listed_and_dealt_with(page):
    save("in/new.nii.gz", patient(5))
    os.remove("in/s2.nii.gz")
    study = page.study()
    assert study["scans"] == ["new", "s0", "s1", "s2"] == sorted(one["name"] for one in page.ask("GET", "results"))
    assert (study["waiting"], page.row("s2")["state"]) == (1, "file deleted") and list(results()) == ["s0", "s1"]
    page.ask("DELETE", "scans/s1", 400)
    page.ask("DELETE", "scans/s2")
    page.mark("s1", "right")
    assert page.job("improve")["state"] == "done" and page.study()["scans"] == list(results()) == ["new", "s0", "s1"]


def test_one_broken_file_stops_nothing_and_can_be_left_out():
    Path("in/broken.nii").write_bytes(b"0" * 500)
    page = opened()
    page.draw_atlas("s0")
    assert page.job("train", atlas="s0")["state"] == "done" and list(results()) == ["s0", "s1", "s2"]
    assert page.row("broken")["state"] == "not segmented" and "damaged" in page.row("broken")["cause"]
    assert page.mark("broken", "left out") == "left out" and not page.job("predict")["warnings"]


def test_results_say_when_the_atlas_has_changed_but_not_for_a_colour(page, capsys):
    drawing, version = page.load("s0", "atlas")
    sent = drawing.to_json()
    sent["structures"][0]["colour"] = "#123456"
    page.ask("PUT", "scans/s0/atlas", **sent, version=version)
    assert not page.study()["stale"]
    page.draw_atlas("s0", np.roll(CLASSES, 1, 0))
    assert page.study()["stale"] and "labels have changed" in results()["s1"]["notes"]
    assert "labels have changed" in Path("runs/in/predictions/methods.txt").read_text()
    assert predict("runs/in") == 0 and "out of date" in capsys.readouterr().err
    page.draw_atlas("s0")
    assert not page.study()["stale"] and "notes" not in results()["s1"]


@pytest.mark.parametrize("keep", [True, False])
def test_training_again_with_a_new_structure_asks_about_the_corrections(page, keep):
    corrected = page.paint("s1", np.s_[:4, :3, 9], [(2, 9)])
    page.mark("s2", "right")
    first, right = Path("runs/in/run.json").read_bytes(), page.load("s2")[0].ids
    page.draw_atlas("s0", *WITH_A_FOURTH)
    assert page.job("train", atlas="s0")["state"] == "done" and Path("runs/in/run.json").read_bytes() == first
    assert page.study()["older_corrections"] == ["s1", "s2"] and "earlier labels" in results()["s1"]["notes"]
    page.ask("PUT", "older-corrections", keep=keep)
    expected = np.array([*IDS, 60])[labels_by("runs/in-2")]
    if keep:
        expected[..., 9] = np.where((expected[..., 9] == 60) & (corrected[..., 9] == 0), 60, corrected[..., 9])
    np.testing.assert_array_equal(voxels(Path("runs/in/predictions/s1.nii.gz")), expected)
    assert not page.study()["older_corrections"] and page.row("s2")["mark"] == ""  # Nobody has seen its tip.
    page.job("predict", run=page.study()["runs"][0]["id"])
    assert page.row("s2")["mark"] == "right" * keep and np.array_equal(page.load("s2")[0].ids, right)


def test_a_run_does_not_go_on_from_an_atlas_with_a_new_structure(page, capsys):
    page.draw_atlas("s0", *WITH_A_FOURTH)
    assert cli("train", "--from", "runs/in") == 1 and "train a new run from scratch" in capsys.readouterr().err


@pytest.mark.parametrize("error", [KeyboardInterrupt(), InputError("the disk is full.")], ids=["stopped", "failed"])
def test_a_training_that_was_cut_short_goes_on_whatever_was_added_or_renamed(page, monkeypatch, error):
    first = results("qc")["s1"]["run"]
    page.draw_atlas("s0", np.roll(CLASSES, 1, 0))
    interrupt(monkeypatch, error)
    assert page.job("train", atlas="s0")["state"] != "done" and page.study()["unfinished"]
    assert results("qc")["s1"]["run"] == first and page.study()["stale"]
    save("in/new.nii.gz", patient(5))
    os.rename("in/s2.nii.gz", "in/renamed.nii.gz")
    page.draw_atlas("s0", np.roll(CLASSES, 1, 0), NAMES | {2: "Egg"})
    assert not page.study()["outdated"] and page.job("resume")["state"] == "done" and not page.study()["stale"]
    assert list(results()) == ["new", "renamed", "s0", "s1"] and "Egg" in results()["s1"]
    assert Run(Path("runs/in-2")).outcome.id in results("qc")["s1"]["run"]


def test_a_training_that_never_began_is_not_replaced_by_a_prediction(page, monkeypatch):
    page.mark("s1", "right")
    with monkeypatch.context() as patch:
        patch.setattr("styleseg.planning.checks.check", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert page.job("improve")["state"] == "stopped" and page.study()["unbegun"]
    assert page.job("resume")["state"] == "done" and len(page.study()["runs"]) == 2


def test_a_paused_training_whose_labels_have_changed_says_so_and_can_be_given_up(page, monkeypatch):
    interrupt(monkeypatch, KeyboardInterrupt())
    page.job("train", atlas="s0")
    page.draw_atlas("s0", np.roll(CLASSES, 1, 0))
    assert page.study()["outdated"] and "cannot resume" in page.job("resume")["cause"]
    page.ask("DELETE", "training")
    assert not page.study()["unfinished"] and Run(Path("runs/in")).finished


def test_a_stroke_on_labels_that_a_new_run_has_replaced_keeps_only_its_slice(page):
    drawing, version = page.load("s1")
    page.mark("s2", "right")
    page.job("improve")
    sent = drawing.to_json() | {"reviewed": [[2, 9]]}
    version = page.ask("PUT", "scans/s1/prediction", **sent, version=version)["version"]
    expected = IDS[labels_by("runs/in-2")]
    expected[..., 9] = drawing.ids[..., 9]
    np.testing.assert_array_equal(page.load("s1")[0].ids, expected)
    page.ask("PUT", "scans/s1/mark", 409, mark="right", version=version)
