import errno

import pytest

from data_util.errors import InputError
from data_util.files.atomic import replacing
from data_util.files.text import write_csv
from tests.support import table


def test_names_in_a_csv_stay_text(tmp_path):
    write_csv(tmp_path / "a.csv", [["a", "b", "c"], ["=1+1", 'x,"y"', -1.5]])
    assert table(tmp_path / "a.csv") == [{"a": "'=1+1", "b": 'x,"y"', "c": "-1.5"}]


def test_a_full_disk_leaves_the_old_file(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(InputError, match="the disk is full"), replacing(tmp_path / "a.txt") as temporary:
        temporary.write_text("ne")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
