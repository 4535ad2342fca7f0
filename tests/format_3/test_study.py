"""study.zip is frozen. It holds what the release of format 3 wrote in /project, but for the models and pictures.

There, sub-1 was corrected on slice 9, sub-2 corrected on slice 12 and marked as right, and sub-3 left out. A second
run learned from that. Then sub-5 was renamed sub-6, sub-7 failed, and sub-4 was corrected on slice 15.
"""

import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import styleseg
from data_util.formats.label_maps import read_labels
from styleseg.run.folder import Run
from styleseg.run.labelled import Corrected
from tests import stand_in
from tests.format_3 import recipe
from tests.stand_in import CLASSES, IDS, Page, killed_after, labels_by
from tests.support import cli, table

OUT = Path("runs/in/predictions")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    stand_in.install(monkeypatch, tmp_path, scans=0)
    with zipfile.ZipFile(recipe.HERE / "study.zip") as archive:
        archive.extractall()
    for path in Path().rglob("*.json"):
        path.write_text(path.read_text().replace('"/project', f'"{tmp_path}'))
    for folder in ("runs/in", "runs/in-2", "packed"):
        for model in Path("first").glob("*.keras"):
            shutil.copy(model, folder)


def labels(number, folder=OUT, ending="nii.gz"):
    return read_labels(folder / f"sub-{number}_T1w.{ending}").data


def rows(file):
    return {row["scan"][:5]: row for row in table(OUT / f"{file}.csv")}


def predict(scans="in", run="runs/in-2", *more):
    return cli("predict", scans, "--run", run, "--out", OUT, *more)


@pytest.mark.parametrize("scans", ["in", "moved"])
def test_predictions_corrections_marks_and_maps_open_whole(scans, monkeypatch):
    before = {number: labels(number) for number in (1, 2, 3, 4, 6)}
    os.rename("in", scans)
    os.remove(f"{scans}/sub-7_T1w.nii")
    monkeypatch.setattr("styleseg.results.batch.Batch._predict", None)
    assert predict(scans, "runs/in-2", "--bids", "der") == 0
    for number, ids in before.items():
        assert np.array_equal(labels(number), ids) and np.array_equal(labels(number, OUT / "slicer", "seg.nrrd"), ids)
    assert np.array_equal(read_labels(Path("der/sub-4/anat/sub-4_dseg.nii.gz")).data, before[4])
    assert {name: (row["review"], row["corrected"]) for name, row in rows("qc").items() if row["run"]} == {
        "sub-1": ("", "the 1 slice that you changed"),
        "sub-2": ("right", "the whole scan"),
        "sub-3": ("left out", ""),
        "sub-4": ("", "the 1 slice that you changed"),
        "sub-6": ("", ""),
    }
    assert list(rows("volumes")) == ["sub-1", "sub-2", "sub-4", "sub-6"] and rows("maps")["sub-1"]["mean"] == "10"
    assert cli("review", OUT, "--unmark", "sub-2_T1w") == 0
    expected = IDS[labels_by("runs/in-2")]
    expected[..., 12] = before[2][..., 12]
    np.testing.assert_array_equal(labels(2), expected)


def test_the_workbench_finds_the_drawing_the_runs_and_the_earlier_prediction():
    page = Page("in", None, None)
    drawing, _ = page.load("sub-1_T1w", "atlas")
    assert np.array_equal(drawing.indices, CLASSES) and drawing.structures[1].colour == (4, 5, 6)
    assert [run["current"] for run in page.study()["runs"]] == [False, True]
    assert page.load("sub-1_T1w")[0].reviewed == [(2, 9)] and page.row("sub-7_T1w")["state"] == "not segmented"
    earlier = type(drawing).from_json(page.ask("GET", "scans/sub-4_T1w/previous"), CLASSES.shape)
    np.testing.assert_array_equal(earlier.indices, labels_by("runs/in"))
    assert page.job("improve")["state"] == "done"
    assert sorted(case.name[:5] for case in Corrected.all_of(Run(Path("runs/in-3")))) == ["sub-1", "sub-2", "sub-4"]


def test_it_opens_without_its_runs_and_scans():
    volumes = rows("measurements")
    shutil.move(OUT, "alone")
    for folder in ("runs", "in"):
        shutil.rmtree(folder)
    assert cli("review", "alone") == 0
    after = {row["scan"][:5]: row for row in table(Path("alone/measurements.csv"))}
    assert all(after["sub-1"][column] == value for column, value in volumes["sub-1"].items() if column != "run")


def test_a_migration_that_is_cut_short_is_finished_by_the_next_command(monkeypatch):
    before = labels(2)
    for renames in range(1, 30, 4):
        with killed_after(renames, monkeypatch):
            cli("review", OUT)
    assert cli("review", OUT) == 0 and rows("qc")["sub-2"]["review"] == "right" and np.array_equal(labels(2), before)


def test_a_packed_model_opens_with_its_own_prior():
    with zipfile.ZipFile("old.styleseg", "w") as archive:
        for path in Path("packed").rglob("*.*"):
            archive.write(path, path.relative_to("packed"))
    assert styleseg.load("old.styleseg").labels == stand_in.NAMES
    np.testing.assert_array_equal(Run(Path("old.styleseg")).shares, Run(Path("runs/in-2")).shares)
