"""From a folder of predictions to a comparison, its figures and a model card."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import trimesh
from PIL import Image

import styleseg
from data_util.formats.label_maps import read_labels
from styleseg.run.folder import Run
from tests import stand_in
from tests.stand_in import CLASSES, IDS, Page, predict, row, rows, save
from tests.support import cli, table, voxels

ODD = "=$a$ <b>"  # a group's name that must stay text
TABLE = f"scan,group,age\ns0,control,1\ns1,Control,5\ns2,{ODD},2\ns3,{ODD},7\ns4,{ODD},3\nnobody,control,4\n"


@pytest.fixture
def groups():
    """Five scans, whose voxel sizes differ."""
    for number in range(5):
        save(
            f"in/s{number}.nii.gz",
            stand_in.patient(number),
            np.diag([*[1 + number / 10] * 3, 1]) @ stand_in.recipe.AFFINE,
        )
    Path("p.csv").write_text(TABLE)
    assert predict() == 0


def volume(name, structure):
    return float(row(name, "volumes")[structure])


def test_a_comparison_joins_the_tables_and_follows_every_later_change(groups, capsys):
    assert cli("compare", "out", "--participants", "p.csv", "--regions", "all") == 0
    assert "match no scan: nobody" in capsys.readouterr().err
    assert row("s3", "volumes")["group"] == f"'{ODD}" and row("s3", "measurements")["age"] == "7"

    def is_right(first, second):
        means = [np.mean([volume(f"s{at}", "All structures") for at in own]) for own in (first, second)]
        return float(rows("comparison")[-1]["difference"]) == pytest.approx(means[1] - means[0], rel=1e-4)

    assert is_right([0, 1], [2, 3, 4]) and "Welch's t-test" in Path("out/methods.txt").read_text("utf-8")
    assert "&lt;b&gt;" in Path("out/report.html").read_text("utf-8") and "$ <b>" not in Path(
        "out/report.html"
    ).read_text("utf-8")
    styleseg.review("out", leave_out="s4")
    assert is_right([0, 1], [2, 3]) and rows("groups")[1]["left_out"] == "1"
    Path("p.csv").write_text(TABLE.replace("s1,Control", f"s1,{ODD}").replace(f"s3,{ODD}", "s3,control"))
    styleseg.review("out")
    assert is_right([0, 3], [1, 2])
    styleseg.review("out", leave_out="s0")
    assert not Path("out/comparison.csv").exists() and "Welch" not in Path("out/methods.txt").read_text("utf-8")


def test_other_programs_label_maps_give_the_same_tables_and_comparison(groups):
    ours = styleseg.compare("out", participants="p.csv", regions="all")
    Path("theirs").mkdir()
    for path in Path("out").glob("s?.nii.gz"):
        Path("theirs", path.name.replace(".", "_seg.", 1)).write_bytes(path.read_bytes())
    theirs = styleseg.compare("theirs", participants="p.csv", regions="all", label_names="out/colours/labels.ctbl")
    assert [one["p_corrected"] for one in theirs] == pytest.approx([one["p_corrected"] for one in ours])
    assert cli("measure", "theirs", "--scans", "in", "--out", "m", "--participants", "p.csv") == 0
    same = {key: value for key, value in rows("measurements")[0].items() if key not in ("structure", "flag", "run")}
    assert same.items() <= table(Path("m/measurements.csv"))[0].items()
    assert cli("measure", "theirs", "--out", "out") == 1


def test_a_region_is_measured_and_scored_as_one_structure(groups):
    Path("r.csv").write_text("Balls,17,53\n")
    styleseg.review("out", regions="r.csv")
    ids, (balls,) = voxels(Path("out/s0.nii.gz")), [one for one in rows("measurements")[:4] if one["id"] == "17+53"]
    values = voxels(Path("in/s0.nii.gz"))[ids > 2]
    expected = {"minimum": values.min(), "percentile_25": np.percentile(values, 25), "maximum": values.max()}
    assert {key: float(balls[key]) for key in expected} == pytest.approx(expected) and balls["components"] == "2"
    save("truth/s0.nii.gz", np.uint8([0, 2, 53, 17])[CLASSES])  # The balls are exchanged.
    (summary,) = styleseg.evaluate(predictions="out", labels="truth")
    scores = {one["id"]: float(one["dice"]) for one in table(Path("out/evaluation/scores.csv"))}
    assert scores["17+53"] == 1 and scores["17"] == 0 and summary["dice"] == pytest.approx(scores["2"] / 3)


def test_new_names_and_colours_reach_every_output_with_no_new_prediction(monkeypatch):
    assert predict("first", "--save", "slicer", "meshes") == 0
    before, title = Path("out/s0.nii.gz").read_bytes(), list(row("s0", "volumes"))[2]
    old = volume("s0", title)
    Path("n.csv").write_text("id,name,colour\n17,Left pea,#010203\n")
    monkeypatch.delattr(stand_in.StandIn, "infer")
    assert cli("review", "out", "--label-names", "n.csv") == predict() == 0
    segment = read_labels("out/slicer/s0.seg.nrrd").segments[1]
    assert volume("s0", "Left pea") == old and (segment.name, segment.colour) == ("Left pea", (1, 2, 3))
    assert trimesh.load("out/meshes/s0/17_Left-pea.stl").volume == pytest.approx(old, rel=0.01)
    assert Path("out/s0.nii.gz").read_bytes() == before and "Left pea" in Path("out/report.html").read_text("utf-8")
    styleseg.review("out", forget="names")
    assert volume("s0", title) == old


def test_eval_goes_by_group_and_its_accuracy_reaches_the_methods_and_the_model_card(groups, capsys):
    for number in range(5):
        save(
            f"truth/s{number}.nii.gz",
            IDS[CLASSES],
            read_labels(f"out/s{number}.nii.gz").affine @ np.linalg.inv(read_labels(f"out/s{number}.nii.gz").to_stored),
        )
    (summary,) = styleseg.evaluate(predictions="out", labels="truth", participants="p.csv")
    assert [one["subjects"] for one in table(Path("out/evaluation/by_group.csv"))[:2]] == ["2", "3"]
    assert cli("pack", "--run", "first", "--out", "m.styleseg", "--species", "<i>Mouse", "--licence", "CC0") == 0
    card = zipfile.ZipFile("m.styleseg").read("README.md").decode()
    for text in (card, Path("out/methods.txt").read_text("utf-8")):
        assert "5 scans whose labels" in text and f"Dice of {summary['dice']:.3f}" in text
    assert "**Species:** \\<i\\>Mouse" in card


def test_a_continued_run_still_describes_the_first_training():
    assert predict() == cli("train", "--from", "first", "--dataset", "in", "--out", "second") == 0
    first = Path("out/methods.txt").read_text("utf-8").partition(" Results are")[0]
    assert Path("second/methods.txt").read_text("utf-8").startswith(f"{first} The training was then continued")


def test_figures_have_their_resolution_their_sides_and_names_as_text(groups):
    Path("n.csv").write_text("id,name,colour\n2,_body,#0000ff\n17,$a$,#ff0000\n53,c,#00ff00\n")
    styleseg.compare("out", participants="p.csv", label_names="n.csv")
    assert cli("figure", "out", "groups", "--out", "g.svg") == cli("figure", "out", "overlay", "--scan", "s0") == 0
    assert ">=$a$ &lt;b&gt;<" in Path("g.svg").read_text("utf-8") and ">_body<" in Path("g.svg").read_text("utf-8")
    assert Image.open("out/figures/s0-overlay.png").info["dpi"] == pytest.approx((300, 300), abs=0.1)
    ids = read_labels("out/s0.nii.gz").data
    red_is_left = np.argwhere(ids == 17)[:, 0].mean() < np.argwhere(ids == 53)[:, 0].mean()
    for kind, panel in (("overlay", 0), ("3d", 0), ("3d", 1)):
        picture = np.int16(
            Image.open(io.BytesIO(styleseg.figure("out", kind, scan="s0", structures=["$a$", "c"])._repr_png_()))
        )
        red, green, _, _ = np.moveaxis(np.array_split(picture[: len(picture) * 4 // 5], 3, axis=1)[panel], -1, 0)
        places = [np.argwhere(one > other + 60)[:, 1].mean() for one, other in ((red, green), (green, red))]
        assert (places[0] < places[1]) == (red_is_left != bool(panel))  # From the front, left is at the right.


def test_an_edit_of_the_saved_tiff_is_a_correction():
    assert predict("first", "--save", "tiff") == 0
    pages = tifffile.imread("out/tiff/s0.tif")
    pages[9, 2:5, 2:5] = 17
    tifffile.imwrite("out/tiff/s0.tif", pages)
    styleseg.review("out")
    assert np.array_equal(voxels(Path("out/s0.nii.gz")), pages.T) and row("s0")["corrected"]


def test_a_packed_model_remembers_its_bids_suffix_and_bids_needs_no_lock_file():
    for number in range(3):
        for suffix in ("T1w", "T2w"):
            save(
                f"study/sub-{number}/anat/sub-{number}_res-2_{suffix}.nii.gz",
                stand_in.patient(number + 5 * (suffix == "T2w")),
            )
    assert (
        cli(
            "train",
            "--dataset",
            "study",
            "--atlas",
            "study/sub-0/anat/sub-0_res-2_T2w.nii.gz",
            "--atlas-labels",
            "atlas_seg.nii.gz",
            "--out",
            "t2",
        )
        == 0
    )
    assert cli("pack", "--run", "t2") == 0
    assert "T2w" in Run.open("t2.styleseg").record.like
    for _ in range(2):
        assert predict("t2", "--bids", "derived", scans="study") == 0
        for lock in Path("derived").rglob("*.lock"):  # as filelock does on Windows
            lock.unlink()
    assert Path("derived/sub-1/anat/sub-1_res-2_dseg.nii.gz").exists() and rows()[0]["scan"].endswith("T2w")


def test_the_page_compares_groups_and_draws(groups):
    page = Page()
    sent = page.client.post("/api/participants?file=mine.csv", data=TABLE).json
    assert dict(sent["groups"])["group"] == ["Control", ODD] and "mine.csv" in sent["notes"][0]
    assert "is not a column" in page.ask("PUT", "groups", 400, by="sex")["error"]
    assert len(page.ask("PUT", "groups", by="group")["rows"]) == 4 and page.ask("GET", "figures/3d.pdf")[:4] == b"%PDF"
    assert "comparison.csv" in zipfile.ZipFile(io.BytesIO(page.ask("GET", "downloads/results.zip"))).namelist()
