import errno

import pytest

from data_util.errors import InputError
from data_util.files.atomic import replacing
from data_util.files.text import read_text, write_csv
from tests.support import table


def test_names_in_a_csv_stay_text(tmp_path):
    write_csv(tmp_path / "a.csv", [["a", "b", "c"], ["=1+1", 'x,"y"', -1.5]])
    assert table(tmp_path / "a.csv") == [{"a": "'=1+1", "b": 'x,"y"', "c": "-1.5"}]


@pytest.mark.parametrize("text", ["1,Liver\n", "Печень\t1\nСелезёнка\t2\n", "肝臓,1\n脾臓,2\n", "1,a+AGE-b ~{µ~} 😀\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["", "\x1a"])
def test_unicode_text_is_read_however_it_was_saved(text, encoding, end, tmp_path):
    (tmp_path / "a.txt").write_bytes((text.replace("\n", "\r\n") + end).encode(encoding))
    assert read_text(tmp_path / "a.txt") == text


def test_a_full_disk_leaves_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(InputError, match="the disk is full"), replacing(tmp_path / "a.txt") as temporary:
        temporary.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
