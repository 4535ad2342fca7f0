"""Read a label map that was sent from the page. It must be whole in itself, and name no file on this machine."""

import re
import shutil
import tempfile
from pathlib import Path
from typing import IO

from data_util.datasets.case import Case
from data_util.errors import InputError, noted
from data_util.formats import slicer
from data_util.formats.label_maps import read_labels
from data_util.formats.table import split_name
from styleseg.study.drawings import SCAN, identity_of
from styleseg.workbench.drawing import Drawing
from styleseg.workbench.workspace import Workspace

MOST_MEGABYTES = 512
ENDINGS = ("nii", "mgz", "mgh", "seg.nrrd", "nrrd", "mha", "dcm")
_DETACHED = re.compile(rb"data ?file: |ElementDataFile(?! = LOCAL\r?\n)", re.IGNORECASE)  # in NRRD, and MetaImage


def uploaded(content: IO[bytes], name: str, case: Case, space: Workspace) -> tuple[Drawing, list[str]]:
    """On the grid of the `case`, with the warnings that reading it gave. Of the `name`, only its ending is used."""
    ending = split_name(Path(name))[1]
    if ending not in ENDINGS:
        raise InputError(f"{name} is not one whole label map. Choose a file that ends in {', '.join(ENDINGS)}.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"labels.{ending}"
        with path.open("wb") as file:
            shutil.copyfileobj(content, file)
        if ending.endswith(("nrrd", "mha")) and _DETACHED.search(path.read_bytes()):
            raise InputError(f"{name} keeps its voxels in another file. Save it as one file, and choose that.")
        if ending.endswith("nrrd") and slicer.further_fields(path).get(SCAN, identity_of(case)) != identity_of(case):
            raise InputError(
                f"{name} was drawn on another scan than {case.name}. Open that scan, and use the file there."
            )
        try:
            with noted(quiet=True) as warnings:
                labels = read_labels(path, space.orientation, space.scan(case))
        except InputError as error:
            raise InputError(*(problem.replace(str(path), name) for problem in error.problems)) from error
    return Drawing.of_labels(labels), [warning.replace(str(path), name) for warning in warnings]
