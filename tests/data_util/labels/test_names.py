import numpy as np
import openpyxl
import pytest

from data_util.errors import InputError
from data_util.formats.label_maps import read_segments
from data_util.labels.merge import Merge
from data_util.labels.names import read_label_names, read_merge
from data_util.labels.table import LabelTable
from styleseg.planning.config_file import read_config

NAMES = {17: "Hippocampe_é", 850: "海马"}
TABLES = {
    "lut.txt": "# No. Name R G B A\n17  Hippocampe_é  220 216 20 0\n850\t海马\t1 2 3 0\n",
    "snap.label": '# IDX -R- -G- -B- -A- VIS MSH LABEL\n 17 255 0 0 1 1 1 "Hippocampe_é"\n850 0 9 0 0.5 1 0 "海马"\n',
    "slicer.csv": "LabelValue,Name,Color_R,Color_G\n17,Hippocampe_é,1,2\n850,海马,3,4\n",
    "dseg.tsv": "index\tabbreviation\tname\n17\tH\tHippocampe_é\n850\tn/a\t海马\n",
    "bare.csv": "17,Hippocampe_é\n850,海马\n",
    "turned.csv": 'name,red,id\n"Hippocampe_é",5,17.0\n海马,6,850\n',
    "pandas.csv": ",id,name\n0,17,Hippocampe_é\n1,850,海马\n",
    "pandas.tsv": "\tname\tlabel\n0\tHippocampe_é\t17\n1\t海马\t850\n",
    "pandas without titles.csv": ",0,1\n0,17,Hippocampe_é\n1,850,海马\n",
    "pandas series.csv": ",name\n17,Hippocampe_é\n850,海马\n",
    "reset index.csv": "index,id,name\n0,17,Hippocampe_é\n1,850,海马\n",
    "r.csv": '"","code","structure"\n"1",17,"Hippocampe_é"\n"2",850,"海马"\n',
    "r.txt": '"id" "name"\n"1" 17 "Hippocampe_é"\n"2" 850 "海马"\n',
    "decathlon.json": '{"labels": {"17": "Hippocampe_é", "850": "海马"}}\n',
    "nnunet.json": '{"labels": {"Hippocampe_é": 17, "海马": 850, "both": [17, 850]}}\n',
}
SAVED = {
    "clean": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf and blank rows": lambda text: text.replace("\n", "\r\n\r\n").encode(),
    "title": lambda text: f"Labels of study 2, March\n{text}".encode(),
    "semicolons": lambda text: (text if "{" in text else text.replace(",", ";").replace(" = 3\n", " = 3;\n")).encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_text_files_read_the_same_however_they_were_saved(saved, tmp_path):
    for name, text in TABLES.items():
        (tmp_path / name).write_bytes(SAVED[saved](text))
        assert read_label_names(tmp_path / name) == NAMES, name
    (tmp_path / "a.toml").write_bytes(SAVED[saved]('seed = 3\nstyle = "ist"  # plain\n'))
    assert read_config(tmp_path / "a.toml") == {"seed": 3, "style": "ist"}
    (tmp_path / "merge.csv").write_bytes(SAVED[saved]("old,new,name\n2,1,White matter\n41,1\n"))
    assert read_merge(tmp_path / "merge.csv") == (Merge({2: 1, 41: 1}), {1: "White matter"})


@pytest.mark.parametrize(
    "name, content, cause",
    [
        ("a.csv", bytes(range(256)), "Save the file as UTF-8"),
        ("a.csv", b"1,a\n1,b\n", "line 2: id 1 is listed twice"),
        ("a.csv", b"1,a\nx,b\n", "line 2"),
        ("a.csv", b"id,name\n#REF!,a\n2,b\n3,c\n", "line 2"),
        ("a.csv", b"1,a\n#N/A,b\n3,c\n", "line 2"),
        ("a.csv", b"0,17,a\n1,53,b\n", "which of its columns"),
        ("a.csv", b"id,value,name\n3,17,a\n7,53,b\n", "which of its columns"),
        ("a.csv", b",name\n0,liver\n1,spleen\n", "which of its columns"),
        ("a.toml", b"sead = 1", "Did you mean seed"),
        ("a.toml", b"seed 1", "not valid TOML"),
        ("a.toml", b"seed = 1.5", "whole number"),
        ("a.toml", b'style = "wst"', "Did you mean wist"),
    ],
)
def test_doubtful_text_is_refused(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        (read_config if name.endswith("toml") else read_label_names)(tmp_path / name)


def test_a_merge_table_of_three_numbers_needs_titles(tmp_path):
    (tmp_path / "merge.csv").write_text("0,17,1\n1,53,2\n")
    with pytest.raises(InputError, match="which of its columns"):
        read_merge(tmp_path / "merge.csv")


@pytest.mark.parametrize(
    "text",
    [
        "name,new,old\nWhite,1,41\n",
        "New id;Old id;New name\n1;41;White\n",
        ",old_label,new_label,name\n0,41,1,White\n",
        "old_name,to,from,new_name\nRight,1,41,White\n",
        '"target" "source" "name"\n"1" 1 41 "White"\n',
        "41 1 White\n",
    ],
)
def test_a_merge_table_follows_its_header(text, tmp_path):
    (tmp_path / "merge.csv").write_text(text)
    assert read_merge(tmp_path / "merge.csv") == (Merge({41: 1}), {1: "White"})


def test_tissues_follow_the_paper_and_a_table_leaves_other_ids_alone():
    assert read_merge("tissues")[0](np.array([0, 24, 3, 1021, 17, 41, 43, 8, 60])).tolist() == [
        0,
        0,
        1,
        1,
        2,
        3,
        4,
        5,
        6,
    ]
    assert Merge({2: 41})(np.array([0, 1, 2, 50])).tolist() == [0, 1, 41, 50]


def test_colour_tables_read_back(tmp_path):
    LabelTable.of({17, 12175}, {17: "Left hippocampus"}, Merge()).write_colour_tables(tmp_path)
    assert read_label_names(tmp_path / "labels_itksnap.txt") == {
        0: "background",
        17: "Left hippocampus",
        12175: "label 12175",
    }
    assert (
        read_label_names(tmp_path / "labels_freeview.txt")[17]
        == read_label_names(tmp_path / "labels.ctbl")[17]
        == "Left_hippocampus"
    )


@pytest.mark.parametrize(("kind", "first"), [("Probabilistic", 1), ("Probabalistic", 1), ("Label", 0)])
def test_fsl_counts_a_probabilistic_atlas_from_0_and_its_label_map_from_1(tmp_path, kind, first):
    labels = '<label index="0" x="1" y="2" z="3">Left Thalamus </label><label index="4">Heschl&apos;s Gyrüs</label>'
    text = (
        f'<?xml version="1.0" encoding="ISO-8859-1"?><atlas><header><type>{kind}</type></header><data>{labels}</data>'
    )
    (tmp_path / "a.xml").write_text(f"{text}</atlas>", "latin-1")
    assert read_label_names(tmp_path / "a.xml") == {first: "Left Thalamus", first + 4: "Heschl's Gyrüs"}
    (tmp_path / "a.xml").write_text(text, "latin-1")
    with pytest.raises(InputError, match="a.xml is not valid XML"):
        read_label_names(tmp_path / "a.xml")


@pytest.mark.parametrize(
    "rows, expected",
    [
        (["1 Precentral_L 2001", "2 Precentral_R 2002"], ["Precentral_L", "Precentral_R"]),
        ([f"{n} G_Frontal-{n} {n + 1}" for n in range(1, 13)], [f"G_Frontal-{n}" for n in range(1, 13)]),
        ([f"{n} Segment {n}" for n in range(1, 13)], [f"Segment {n}" for n in range(1, 13)]),
        (["1 Lobule 6", "2 Crus 1"], ["Lobule 6", "Crus 1"]),
    ],
)
def test_a_code_after_each_name_is_dropped_and_a_number_in_a_name_is_not(rows, expected, tmp_path):
    (tmp_path / "aal.txt").write_text("\r\n".join(rows))
    assert list(read_label_names(tmp_path / "aal.txt").values()) == expected


@pytest.mark.parametrize("titles", ["right label,left label", "RH,LH", "id_right,id_left"])
def test_a_row_may_have_an_id_for_each_side(titles, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"Num,Structure,{titles}\n1,Head,3,13\n2,Vermis,7,7\n3,Tail,,11\n")
    assert read_label_names(path) == {3: "Right Head", 13: "Left Head", 7: "Vermis", 11: "Left Tail"}


@pytest.mark.parametrize("notes", ["\nIds by side\n1~20,Right\n21~40,Left", "From Smith 2020\nRevised 2021\nand 2022"])
def test_notes_below_a_table_are_skipped_with_a_word(notes, tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text(f"id,name\n1,Head\n2,Tail\n{notes}\n")
    assert read_label_names(path) == {1: "Head", 2: "Tail"} and "were skipped" in caplog.text


def test_a_region_of_one_id_names_it(tmp_path):
    (path := tmp_path / "dataset.json").write_text('{"labels": {"whole": [1, 2], "tail": [2]}}')
    assert read_label_names(path) == {2: "tail"}


def test_a_workbook_reads_as_its_csv_would(tmp_path):
    book = openpyxl.Workbook()
    for row in (["My labels"], [], ["id", "name"], [1, "Head, left"], [17.0, "Tête"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_label_names(tmp_path / "a.xlsx") == {1: "Head, left", 17: "Tête"}


def test_a_colour_in_the_first_column_is_neither_a_comment_nor_a_name(tmp_path):
    (tmp_path / "a.csv").write_text("colour,name,id\n#0072B2,Liver,2\n#112233,Spleen,3\n")
    assert [(one.id, one.name, one.colour) for one in read_segments(tmp_path / "a.csv")] == [
        (2, "Liver", (0, 114, 178)),
        (3, "Spleen", (17, 34, 51)),
    ]
