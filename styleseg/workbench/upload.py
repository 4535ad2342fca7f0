"""Read files that were sent from the page. Each must be whole in itself, and name no file on this machine."""

import re
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any

from data_util.datasets.case import Case
from data_util.errors import InputError, noted
from data_util.formats import slicer
from data_util.formats.label_maps import read_labels
from data_util.formats.table import split_name
from styleseg.study.drawings import SCAN, identity_of
from styleseg.workbench.drawing import Drawing
from styleseg.workbench.workspace import Workspace

MOST_MEGABYTES = 512
ENDINGS = ("nii", "mgz", "mgh", "seg.nrrd", "nrrd", "mha", "dcm", "tif", "tiff")
TABLE_ENDINGS = ("json", "xml", "csv", "tsv", "xlsx", "xls", "ods")  # A table with any other ending is read as text.
_DETACHED = re.compile(rb"data ?file: |ElementDataFile(?! = LOCAL\r?\n)", re.IGNORECASE)  # in NRRD, and MetaImage


class Received:
    """A temporary folder of files. Of a file's name only the ending is used, but errors show the user's name for it."""

    def __enter__(self) -> "Received":
        self._folder, self._names = tempfile.TemporaryDirectory(), dict[str, str]()
        return self

    def __exit__(self, _kind: Any, error: BaseException | None, _trace: Any) -> None:
        self._folder.cleanup()
        if isinstance(error, InputError):
            raise InputError(*map(self.named, error.problems)) from error

    def named(self, message: str) -> str:
        for path, name in self._names.items():
            message = message.replace(path, name)
        return message

    def _saved(self, content: IO[bytes], name: str, ending: str) -> Path:
        path = Path(self._folder.name, f"{len(self._names)}.{ending}")
        self._names[str(path)] = name
        with path.open("wb") as file:
            shutil.copyfileobj(content, file)
        return path

    def volume(self, content: IO[bytes], name: str) -> Path:
        ending = split_name(Path(name))[1]
        if ending not in ENDINGS:
            raise InputError(f"{name} is not one whole volume. Choose a file that ends in {', '.join(ENDINGS)}.")
        path = self._saved(content, name, ending)
        if ending.endswith(("nrrd", "mha")) and _DETACHED.search(path.read_bytes()):
            raise InputError(f"{name} keeps its voxels in another file. Save it as one file, and choose that.")
        return path

    def table(self, content: IO[bytes], name: str) -> Path:
        ending = name.rpartition(".")[2].lower()
        return self._saved(content, name, ending if ending in TABLE_ENDINGS else "txt")


def uploaded(content: IO[bytes], name: str, case: Case, space: Workspace) -> tuple[Drawing, list[str]]:
    """A label map on the grid of the `case`, with the warnings that reading it gave."""
    with Received() as received, noted(quiet=True) as warnings:
        path = received.volume(content, name)
        if path.suffix == ".nrrd" and slicer.further_fields(path).get(SCAN, identity_of(case)) != identity_of(case):
            raise InputError(
                f"{name} was drawn on another scan than {case.name}. Open that scan, and use the file there."
            )
        labels = read_labels(path, space.orientation, space.scan(case))
    return Drawing.of_labels(labels), [*map(received.named, warnings)]
