from pathlib import Path

import openpyxl
import pytest

from data_util.datasets.participants import Participants, joined
from data_util.errors import InputError

ROWS = [["007", "Contrôle, old", 41.5], ["012", "=ill", ""], ["020", "ill", -3]]
FORMS = {
    "plain": 'scan,group,age\n007,"Contrôle, old",41.5\n012,=ill,\n020,ill,-3\n',
    "European": "\ufeffsep=;\r\nscan;group;age\r\n007;Contrôle, old;41,5\r\n012;'=ill;NA\r\n020;ill;−3,0\r\n;;\r\n",
    "BIDS": "scan\tgroup\tage\n007\tContrôle, old\t41.5\n012\t=ill\tn/a\n020\till\t-3\n",
    "pandas": ',scan,group,age\n0,007,"Contrôle, old",41.5\n1,012,=ill,\n2,020,ill,-3.0\n',
    "R": '"scan" "group" "age"\n"1" "007" "Contrôle, old" 41.5\n"2" "012" "=ill" NA\n"3" "020" "ill" -3\n',
    "captioned": 'Our study, 2020\n\n scan , group,age\n="007","Contrôle, old",41.5\n012,=ill\n020,ill,-3\nSee notes\n',
}


@pytest.mark.parametrize("form", [*FORMS, "workbook"])
def test_a_table_is_the_same_however_it_is_saved(form, tmp_path):
    if form in FORMS:
        (path := tmp_path / "p.csv").write_text(FORMS[form], "utf-8")
    else:
        book = openpyxl.Workbook()
        for row in (["Our study"], ["scan", "group", "age"], *ROWS):
            book.active.append(row)
        book.active["B4"].data_type = "s"
        book.save(path := tmp_path / "p.xlsx")
    assert Participants.read(path) == Participants(str(path), ["scan", "group", "age"], ROWS)


def test_a_comma_that_may_mean_two_things_is_refused(tmp_path):
    (path := tmp_path / "p.csv").write_text("scan;icv\na;1,234\nb;987\n")
    with pytest.raises(InputError, match="column icv: the comma in 1,234"):
        Participants.read(path)


def rows_of(columns, rows, *files):
    return joined(Participants("p.csv", columns, rows), {Path(one).name.split(".")[0]: Path(one) for one in files})


@pytest.mark.parametrize("cell", ["sub-007_T1w", "C:\\scans\\sub-007_T1w.nii.gz", "sub-007", "SUB-007", "007", 7])
def test_a_row_names_its_scan_or_its_subject(cell):
    found = rows_of(["who", "group"], [["sub-1", "a"], [cell, "b"]], "sub-007_T1w.nii", "sub-70_T1w.nii")
    assert found.rows == {"sub-007_T1w": {"who": cell, "group": "b"}}
    assert found.unlisted == ["sub-70_T1w"] and found.unused == ["sub-1"]


def test_a_subjects_row_serves_all_its_scans_unless_sessions_have_their_own():
    assert len(rows_of(["mouse", "group"], [["m1", "a"]], "m1_day0.nii", "m1_day7.nii", "m10_day0.nii").rows) == 2
    rows = [["sub-1", "ses-1", 50], ["sub-1", "ses-2", 52]]
    assert (
        rows_of(["participant_id", "session_id", "age"], rows, "sub-1_ses-2_T1w.nii").rows["sub-1_ses-2_T1w"]["age"]
        == 52
    )
    with pytest.raises(InputError, match="2 different rows for the scan sub-1_T1w"):
        rows_of(["participant_id", "session_id", "age"], rows, "sub-1_T1w.nii")


def test_a_column_of_numbers_is_never_guessed_to_name_the_scans():
    assert rows_of(["cage", "subject"], [[1, 2], [2, 1]], "1.nii", "2.nii").key == "subject"
    with pytest.raises(InputError, match="several columns"):
        rows_of(["cage", "tag"], [[1, 2], [2, 1]], "1.nii", "2.nii")


@pytest.mark.parametrize(
    "encoding, title, group",
    [("cp1252", "Körpergewicht", "contrôle"), ("cp1251", "группа", "контроль"), ("cp932", "群", "対照群")],
)
def test_excels_plain_csv_is_read_in_its_code_page(encoding, title, group, tmp_path, caplog):
    (tmp_path / "p.csv").write_bytes(f"scan;{title}\r\np1;{group}\r\n".encode(encoding))
    found = Participants.read(tmp_path / "p.csv")
    assert (found.columns, found.rows) == (["scan", title], [["p1", group]]) and "CSV UTF-8" in caplog.text
