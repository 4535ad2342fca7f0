"""The results that can be taken away."""

import tempfile
import zipfile
from typing import IO

from data_util.errors import InputError
from styleseg.results.outputs import Outputs
from styleseg.workbench.study import shown

FILES = ("measurements.csv", "volumes.csv", "qc.csv", "changes.csv", "maps.csv", "methods.txt", "report.html")
EVERYTHING = "results.zip"


def download(outputs: Outputs, name: str) -> IO[bytes]:
    """One of the FILES; or all, with the colour tables and the label maps of the scans that are not left out."""
    if name != EVERYTHING:
        if name not in FILES or not (outputs.folder / name).exists():
            raise InputError(f"{outputs.folder} has no such table. Segment the scans first.")
        return (outputs.folder / name).open("rb")
    maps = [outputs.path(record.name) for record in outputs.counted()]
    file = tempfile.TemporaryFile()  # noqa: SIM115  The response closes it.
    with zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
        for path in [*(outputs.folder / one for one in FILES), *outputs.folder.glob("colours/[!.]*"), *maps]:
            if path.exists():
                archive.write(path, shown(path.relative_to(outputs.folder).as_posix()))
    file.seek(0)
    return file
