"""From unlabelled scans to the tables, with the real command and its real child processes."""

import json
import re
import shutil
import signal
import subprocess
import sys
import zipfile

import numpy as np
from playwright.sync_api import expect

from tests.support import SMALL, table, voxels, write_config

LONG = {"timeout": 400_000}


def test_label_train_review_correct_and_take_away(cohort, visit, tmp_path):
    shutil.copytree(cohort / "imagesTr", tmp_path / "scans")
    quick = {"method": "sas", "seg_steps": 120, "reg_network": "voxelmorph", "reg_rate": 0.001, "symmetry": False}
    config = write_config(tmp_path / "quick.toml", **SMALL | quick)
    line = [sys.executable, "-um", "styleseg", "workbench", "scans", "--no-browser", "--config", config]
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = next(match[0] for text in server.stdout if (match := re.search(r"http://127\S+", text)))
            tab = visit(address)
            _label_and_train(tab, cohort)
            _review_and_improve(tab, tmp_path / "runs")
        finally:
            server.send_signal(signal.SIGINT)
        assert server.wait(60) == 0


def _label_and_train(tab, cohort):
    page = tab.page
    tab.click("Suggest a scan")
    expect(page.locator("#scans [aria-current]")).to_contain_text("Suggested")
    tab.open("demo_00")
    expect(page.locator("#train")).to_be_disabled()
    tab.choose_file(cohort / "labelsTr/demo_00.nii.gz")
    tab.saved()
    tab.click("Train on this scan")
    expect(page.locator("#plan")).to_contain_text("your labels of demo_00", **LONG)
    tab.click("Stop for now")
    expect(page.locator("#job-title")).to_have_text("Training is paused", **LONG)
    page.reload()
    tab.click("Go on")
    expect(page.locator("#job-title")).to_have_text("Trained", **LONG)
    tab.click("Review the results")


def _review_and_improve(tab, runs):
    page, folder = tab.page, runs / "scans/predictions"
    expect(page.locator("#scans li")).to_have_count(4)
    order = page.locator("#scans b").all_text_contents()
    rows = sorted(table(folder / "qc.csv"), key=lambda row: (-int(row["flag"]), float(row["quality"])))
    assert order == [row["scan"] for row in rows]
    tab.shows(order[0])
    page.keyboard.press("n")
    tab.shows(order[1])
    expect(page.locator("#improve")).to_be_disabled()

    mended, right, odd = (name for name in order if name != "demo_00")
    predicted = voxels(folder / f"{mended}.nii.gz")
    tab.open(mended)
    tab.click("Brush")
    tab.square(50)
    tab.saved()
    corrected = voxels(folder / f"{mended}.nii.gz")
    for name, key, word in ((right, "r", "Right"), (odd, "x", "Left out")):
        tab.open(name)
        page.keyboard.press(key)
        expect(page.locator("#scans [aria-current]")).to_contain_text(word)
    first_run = (runs / "scans/run.json").read_bytes()
    tab.click("Improve with 2 scans")
    expect(page.locator("#job-note")).to_contain_text("scans-2", **LONG)
    split = json.loads((runs / "scans-2/run.json").read_text())["split"]
    assert {case["name"] for case in split["atlases"]} == {"demo_00", mended, right}
    assert (runs / "scans/run.json").read_bytes() == first_run

    tab.click("Review the results")
    expect(page.locator("#scans").get_by_title(mended)).to_contain_text("% changed")
    tab.open(mended)
    page.keyboard.press("b")
    expect(page.locator("#before")).to_be_checked()
    changed = predicted != corrected
    assert changed.any() and np.array_equal(voxels(folder / f"{mended}.nii.gz")[changed], corrected[changed])

    tab.click("Go to the results")
    expect(page.locator("#results-note")).to_contain_text("The tables hold 3 scans")
    with page.expect_download() as download:
        page.get_by_role("link", name="Everything").click()
    with zipfile.ZipFile(download.value.path()) as archive:
        archive.extractall(taken := runs / "taken")
    kept = {"demo_00", mended, right}
    assert (
        {row["scan"] for row in table(taken / "volumes.csv")} == {path.name[:7] for path in taken.glob("*.gz")} == kept
    )
    marks = {row["scan"]: (row["review"], row["corrected"]) for row in table(taken / "qc.csv")}
    assert marks[right] == ("right", "the whole scan") and odd not in marks
    assert marks[mended] == ("", "the 1 slice that you changed")
