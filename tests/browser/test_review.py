"""The steps after the first label, with a stand-in for the networks."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from styleseg.methods import running
from styleseg.workbench.job import Job
from tests import stand_in
from tests.stand_in import CLASSES, IDS, Page, labels_by, patient, save
from tests.support import table, voxels

OUT = Path("runs/in/predictions")


@pytest.fixture
def tab(tmp_path, monkeypatch, serve, visit):
    """In Review, on s1."""
    stand_in.install(monkeypatch, tmp_path)
    monkeypatch.setattr("styleseg.planning.design.left_right_pairs", lambda *_: None)
    page = Page("in", None, None)
    page.draw_atlas("s0")
    page.job("train", atlas="s0")
    tab = visit(serve(Path("in")))
    tab.open("s1")
    return tab


def labels(name="s1"):
    return voxels(OUT / f"{name}.nii.gz")


def dab(tab, across=-120):
    tab.press("4")
    with tab.page.expect_response("**/prediction?*"):
        tab.stroke((across, -180))
    tab.saved()


def test_a_stray_stroke_can_be_undone_or_withdrawn_after_a_look_at_another_scan(tab):
    predicted = labels()
    for way_back in ("Undo", "Back to the prediction"):
        dab(tab)
        expect(tab["#reviewed"]).to_have_text(f"Reviewed: axial slice {tab.slice + 1}.")
        expect(tab["#slices .reviewed"]).to_have_count(1)
        assert not np.array_equal(labels(), predicted)
        tab.open("s2")
        tab.open("s1")
        tab.click(way_back)
        expect(tab["#scans [aria-current]"]).not_to_contain_text("Corrected")
        expect(tab["#reviewed"]).to_have_text("No slice is reviewed yet.")
        assert np.array_equal(labels(), predicted)
    tab.press("r")
    expect(tab["#slices .reviewed"]).to_have_count(CLASSES.shape[2])


def test_a_stroke_is_saved_after_the_open_scans_file_was_renamed(tab):
    predicted = labels()
    os.rename("in/s1.nii.gz", "in/s9.nii.gz")
    tab.press("4")
    tab.stroke((-120, -180))
    expect(tab["#scan-name"]).to_have_text("s9")
    expect(tab["#reviewed"]).to_contain_text("axial slice")
    assert not np.array_equal(labels("s9"), predicted)


def test_taking_back_a_mark_leaves_nothing_reviewed(tab):
    tab.press("r")
    expect(tab["#reviewed"]).to_have_text("Reviewed: the whole scan.")
    tab.open("s2")
    tab.open("s1")
    tab.press("r")
    expect(tab["#reviewed"]).to_have_text("No slice is reviewed yet.")


def test_training_asks_about_blank_slices_within_a_structure(tab):
    tab.step("Label")
    tab.open("s2")
    for index in (9, 12):
        tab.go_to(index)
        tab.press("3")
        tab.square(30)
        tab.saved()
    tab.click("Train on this scan")
    expect(tab["dialog[open]"]).to_contain_text("These will not be learned")
    tab.page.locator("dialog[open]").get_by_role("button", name="Train").click()
    expect(tab["dialog[open]"]).to_contain_text("Slices 11, 12 are blank")


def test_a_scan_that_is_chosen_while_a_step_waits_for_the_server_stays_open(tab):
    held, is_slow = [], True
    tab.page.route("**/api/study", lambda route: held.append(route) if is_slow else route.continue_())
    with tab.page.expect_request("**/api/study"):
        tab.click("Label")
    tab.open("s2")
    is_slow = False
    for route in held:
        route.continue_()
    tab.is_at("Label")
    tab.shows("s2")


def test_a_thorough_training_gets_its_time_budget(tab, monkeypatch):
    tasks = []
    monkeypatch.setattr(Job, "start", lambda _, task: tasks.append(task))
    tab.step("Label")
    tab.open("s2")
    tab.press("3")
    tab.square(30)
    tab.saved()
    expect(tab["#thorough"]).to_contain_text("up to 30 minutes")
    tab["#thorough"].press("Enter")
    tab.click("Train on this scan")
    for answer in ("Train", "Train again"):
        tab.page.locator("dialog[open]").get_by_role("button", name=answer, exact=True).click()
    tab.is_at("Train")
    assert [task.options["minutes"] for task in tasks] == [30]


def test_nothing_moves_when_a_job_ends_during_a_correction(tab, monkeypatch):
    may_end, work = threading.Event(), Job._launch

    def in_the_background(job):
        thread = threading.Thread(target=lambda: may_end.wait() and work(job))
        monkeypatch.setattr(Job, "is_ours", property(lambda _: thread.is_alive()))
        thread.start()

    monkeypatch.setattr(Job, "_launch", in_the_background)
    tab.press("r")
    tab.click("Improve with 1 scan")
    expect(tab["#job-note"]).to_contain_text("Step 1 of 5")
    tab.step("Review")
    tab.open("s2")
    tab.go_to(9)
    dab(tab)
    box = tab.large
    may_end.set()
    expect(tab["#list .notices"]).to_contain_text("newer labels")
    assert (tab.slice, tab.large) == (9, box)
    dab(tab, 120)
    with tab.page.expect_response("**/prediction?*"):
        tab.press("Control+z")
    expected = IDS[labels_by("runs/in-2")]
    assert np.flatnonzero((labels("s2") != expected).any(axis=(0, 1))).tolist() == [9]
    expect(tab.button("Undo")).to_be_enabled()


def test_added_and_missing_scans_have_buttons_and_back_returns_to_the_step_before(tab):
    save("in/new.nii.gz", patient(5))
    os.remove("in/s2.nii.gz")
    tab.step("Label")
    expect(tab["#scans b"]).to_have_text(["new", "s0", "s1", "s2"])
    tab.page.go_back()
    tab.shows("s1")
    expect(tab["#scans"].get_by_title("new")).to_contain_text("Not segmented yet")
    tab.click("Remove from the study")
    expect(tab["#scans li"]).to_have_count(3)
    tab.click("Segment it")
    expect(tab["#job-title"]).to_have_text("Trained")
    assert [row["scan"] for row in table(OUT / "volumes.csv")] == ["new", "s0", "s1"]


def test_new_labels_are_trained_on_after_a_review_and_the_earlier_run_comes_back(tab, monkeypatch):
    dab(tab)
    corrected = labels()
    tab.step("Label")
    tab.shows("s0")
    tab.add("Tip")
    tab.stroke((-120, -180))
    expect(tab["#list .notices"]).to_contain_text("out of date")

    def stopped(*_):
        monkeypatch.setattr(running, "fit", stand_in.finish_at_once)
        raise KeyboardInterrupt

    monkeypatch.setattr(running, "fit", stopped)
    tab.click("Train on this scan")
    tab["#question"].get_by_role("button", name="Train again").click()
    expect(tab["#job-title"]).to_have_text("Training is paused")
    tab.step("Label")
    tab.shows("s0")
    tab.stroke((120, -180))
    expect(tab["#question"]).to_contain_text("it cannot go on")
    tab.click("Go back")
    tab.click("Rename Tip")
    tab.type("Apex\n")
    tab.saved()
    tab.step("Train")
    tab.click("Go on")
    expect(tab["#job-title"]).to_have_text("Trained")
    assert "Apex" in table(OUT / "volumes.csv")[0]
    tab.click("Keep them")
    expect(tab["section .notices li"]).to_have_count(0)
    tab.click("Use this run's results")
    expect(tab["#job-title"]).to_have_text("Trained on earlier labels")
    assert np.array_equal(labels(), corrected)


def test_groups_are_compared_and_drawn_and_their_names_stay_text(tab):
    Path("people.csv").write_text("scan;arm;age\ns0;<b>ill</b>;50\ns1;<b>ill</b>;61\ns2;WT;48\ns3;WT;57\ns9;WT;3\n")
    save("in/s3.nii.gz", patient(3))
    tab.step("Label")
    tab.click("Segment it")
    expect(tab["#job-title"]).to_have_text("Trained")
    tab.step("Results")
    with tab.page.expect_file_chooser() as chooser:
        tab.click("Choose a table…")
    chooser.value.set_files("people.csv")
    expect(tab["#group-notes"]).to_contain_text("s9")
    tab["#by"].select_option("arm")
    tab["#reference"].select_option("WT")
    tab.click("Compare")
    expect(tab["#comparison th"].first).to_have_text("structure")
    expect(tab["#comparison tr"].nth(1)).to_contain_text("<b>ill</b>")
    assert {(row["group"], row["reference"]) for row in table(OUT / "comparison.csv")} == {("<b>ill</b>", "WT")}
    tab["#figure-kind"].select_option("groups")
    tab.click("Draw")
    with tab.page.expect_download() as download:
        tab["#figure"].get_by_text("SVG").click()
    assert "&lt;b&gt;ill" in Path(download.value.path()).read_text("utf-8")
