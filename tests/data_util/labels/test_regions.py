import json

import pytest

from data_util.errors import InputError
from data_util.formats.label_maps import read_segments
from data_util.labels.regions import read_regions, with_totals

NAMES = {2: "Stem", 17: "Left-Hippocampus", 53: "Hippocampus_R"}
BOTH = {"Both": [17, 53], "Whole": [2, 17, 53]}
TREE = {"id": 9, "name": "root", "children": [{"id": 8, "name": "Whole", "children": [
    {"id": 2, "name": "Stem"}, {"id": 7, "name": "Both", "children": [{"id": 17, "name": "l"}, {"id": 53, "name": "r"}]}
]}]}  # fmt: skip
FILES = {
    "wide.csv": "Both,17,53\nWhole,Both,stem\n",
    "listed.csv": "region;structures\nBoth;17 53\nWhole;Stem, Left-Hippocampus, Hippocampus_R\n",
    "long.tsv": "id\tname\tregion\n17\tl\tBoth\n53\tr\tBoth\n2\ts\tWhole\n17\tl\tWhole\n53\tr\tWhole\n",
    "dataset.json": json.dumps({"labels": {"background": 0, "Both": [17, 53], "Whole": [2, 17, 53], "Stem": [2]}}),
    "allen.json": json.dumps({"msg": [TREE]}),
    "structures.csv": "id,name,parent_structure_id\n8,Whole,\n7,Both,8\n2,Stem,8\n17,l,7\n53,r,7\n",
}


@pytest.mark.parametrize("name", FILES)
def test_regions_are_the_same_from_any_source(name, tmp_path):
    (tmp_path / name).write_text(FILES[name])
    assert read_regions(tmp_path / name, NAMES) == BOTH


def test_a_mistyped_member_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("Both,17,Hipocampus_R\n")
    with pytest.raises(InputError, match="Did you mean Hippocampus_R"):
        read_regions(tmp_path / "a.csv", NAMES)


def test_totals_come_from_names_and_from_known_pairs_and_repeat_no_region():
    assert with_totals({}, ["sides"], NAMES) == {"Hippocampus (both sides)": [17, 53]}
    assert with_totals({}, ["sides"], {1: "a", 2: "b"}, [(1, 2)]) == {"a and b (both sides)": [1, 2]}
    assert with_totals(BOTH, ["sides", "all"], NAMES) == BOTH


@pytest.mark.parametrize(
    "text",
    [
        "2 Stem 9 128 255 0",
        '2 9 128 255 1 1 1 "Stem"',
        "id,name,R,G,B\n2,Stem,9,128,255",
        "index\tname\tcolor\n2\tStem\t#0980ff",
    ],
)
def test_a_table_gives_its_colours(text, tmp_path):
    (tmp_path / "a.txt").write_text(text + "\n")
    assert [(one.id, one.name, one.colour) for one in read_segments(tmp_path / "a.txt")] == [(2, "Stem", (9, 128, 255))]
