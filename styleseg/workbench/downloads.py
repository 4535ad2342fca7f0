"""The results that can be taken away. A scan that is left out is in none of them."""

import io
import tempfile
import zipfile
from typing import IO

from data_util.errors import InputError
from data_util.files.text import csv_text
from styleseg.results.tables import tables
from styleseg.study.requests import COMPARISON, GROUPS
from styleseg.study.snapshot import Snapshot
from styleseg.workbench.words import shown

FILES = (
    "measurements.csv", "volumes.csv", "qc.csv", "estimates.csv", "changes.csv", "maps.csv", COMPARISON, GROUPS,
    "methods.txt", "report.html",
)  # fmt: skip
EVERYTHING = "results.zip"


def _content(now: Snapshot, name: str) -> bytes:
    if name == "qc.csv":  # The folder's own lists the scans that are left out.
        return csv_text(tables(now, left_out_too=False)[name]).encode(errors="backslashreplace")
    return (now.study.folder / name).read_bytes()


def download(now: Snapshot, name: str) -> IO[bytes]:
    """One of the FILES; or all, with the colour tables and the label maps of the counted scans."""
    folder = now.study.folder
    present = [one for one in FILES if (folder / one).exists()]
    if not present or name not in (*present, EVERYTHING):
        raise InputError(f"{folder} has no such table. Segment the scans first.")
    if name != EVERYTHING:
        return io.BytesIO(_content(now, name))
    file = tempfile.TemporaryFile()  # noqa: SIM115  The response closes it.
    with zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
        for one in present:
            archive.writestr(one, _content(now, one))
        for path in [*folder.glob("colours/[!.]*"), *(now.study.path(scan.name) for scan in now.counted)]:
            archive.write(path, shown(path.relative_to(folder).as_posix()))
    file.seek(0)
    return file
