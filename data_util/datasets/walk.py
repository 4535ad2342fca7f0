"""List what lies below a folder: volumes, labels in DICOM, and the files that are skipped."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from data_util.errors import some, warn
from data_util.files.links import broken_links
from data_util.formats import tiff
from data_util.formats.dicom.cine import stack_name
from data_util.formats.dicom.instance import DOSE, is_dicom
from data_util.formats.dicom.series import Folder, Series, read_folder, whole_files
from data_util.formats.label_maps import image_files
from data_util.formats.minc import is_minc
from data_util.formats.table import DICOM, NAMES, split_name

OUR_FOLDER = ".styleseg"  # our own records, inside a run or a folder of predictions
# Files that often accompany scans, and are skipped silently. Any other unreadable file is named in a warning.
_SIDECAR = re.compile(
    r"\.(json|txt|csv|tsv|md|rst|html?|xml|ya?ml|toml|ini|log|pdf|docx?|xlsx?|bvals?|bvecs?|mat|lta|xfm|tfm|ctbl|label"
    r"|z?raw|img|rec|ods|py|sh|m|r|ipynb|db|lock|mrml|bak)(\.gz)?$|^(DICOMDIR|README|LICEN[CS]E|CHANGES|VERSION)\b",
    re.IGNORECASE,
)
_NAMED_BY_SERIES = re.compile(r"\d+[-_. ]|(s|se|ser|series)[-_ ]?\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A volume's file or folder, and the name that it should get."""

    path: Path
    name: str


@dataclass
class Skipped:
    """The skipped paths, grouped by the reason for skipping them."""

    kinds: dict[str, list[Path]] = field(default_factory=dict)

    def add(self, kind: str, path: Path) -> None:
        if path not in self.kinds.setdefault(kind, []):
            self.kinds[kind].append(path)

    def add_links(self, folder: Path) -> None:
        for link in broken_links(folder):
            if not _SIDECAR.search(link.name):
                self.add("links whose files are missing or not yet downloaded", link)

    def tell(self, root: Path) -> None:
        """List all the skipped paths in one warning."""
        parts = [
            f"{kind} ({some([path.relative_to(root) if path != root else path.name for path in paths])})"
            for kind, paths in self.kinds.items()
        ]
        if parts:
            warn(f"in {root}, the following were skipped: {'; '.join(parts)}.")


def folders_below(root: Path) -> Iterator[Path]:
    """`root` and every visible folder below it, once each and in a fixed order."""
    seen = set()
    for here, folders, _ in os.walk(root, followlinks=True):
        if (real := Path(here).resolve()) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        yield Path(here)


def _series_name(folder: Path, series: Series, root: Path) -> str:
    """A generic folder name such as 3_t1 recurs in every patient, so it is prefixed with its parent folders."""
    first = series.first
    described = first.description and re.sub(r"\W|_", "", first.description) in re.sub(r"\W|_", "", folder.name)
    generic = described or folder.name == first.series_number or _NAMED_BY_SERIES.match(folder.name)
    return "_".join(folder.relative_to(root).parts) if generic and folder != root else folder.name


def _dicom_scans(folder: Path, found: Folder, root: Path) -> Iterator[tuple[Entry, Series | None]]:
    """A scan's path is its folder or, if the folder holds several scans, its first file."""
    if len(found.scans) == 1 and len({one.path.parent for one in found.scans[0].instances}) > 1:
        first = found.scans[0].first  # A cine with a folder for each slice is listed once, with its first.
        name = re.sub(r"[^\w-]+", "_", f"{folder.absolute().parent.name}_{stack_name(first)}").strip("_")
        if first.path.parent == folder.absolute():
            yield Entry(first.path, name), found.scans[0]
    elif len(found.scans) == 1:
        yield Entry(folder, _series_name(folder, found.scans[0], root)), found.scans[0]
    elif found.scans:
        for series in found.scans:
            first = series.first
            if whole := whole_files(series):
                yield from ((Entry(one.path, split_name(one.path)[0]), None) for one in whole)
            else:
                several_patients = len({one.first.patient for one in found.scans}) > 1
                words = [first.patient if several_patients else folder.name, first.series_number, first.description]
                yield Entry(first.path, re.sub(r"[^\w-]+", "_", "_".join(filter(None, words)))), series
    elif found.problems:
        yield Entry(folder, folder.name), None  # Reading it will say what is wrong.


def volumes_in(root: Path, skipped: Skipped, doses_too: bool = False) -> list[Entry]:
    """Every image file and DICOM scan below `root`, in a fixed order."""
    entries: list[tuple[Entry, Series | None]] = []
    for folder in folders_below(root):
        skipped.add_links(folder)
        images = [file for file in image_files(folder) if split_name(file)[1] != "mnc" or is_minc(file)]
        entries += [(Entry(file, split_name(file)[0]), None) for file in images if not tiff.is_a_picture(file)]
        for file in filter(tiff.is_a_picture, images):
            skipped.add("TIFF files of a single picture", file)
        entries += [(Entry(folder, folder.name), None)] if (slices := tiff.slices_in(folder)) else []
        files = {path for path in folder.iterdir() if path.is_file() and path.name[0] != "."}
        rest = sorted(files - {*images, *slices})
        dicom = {path for path in rest if split_name(path)[1] in ("", *DICOM) and is_dicom(path)}
        ours = any((home / OUR_FOLDER).is_dir() for home in (folder, *folder.parents) if home.is_relative_to(root))
        for path in [] if ours else rest:
            if path not in dicom and not _SIDECAR.search(path.name):
                skipped.add(f"files that are not {NAMES}", path)
        if dicom:
            found = read_folder(folder)
            entries += _dicom_scans(folder, found, root)
            doses = [one for one in found.series if doses_too and one.first.kind == DOSE]
            entries += [(Entry(one.first.path, split_name(one.first.path)[0]), None) for one in doses]
            for series in (one for one in found.series if not one.is_scan and not any(one is dose for dose in doses)):
                skipped.add("DICOM localisers, reports and thin slabs", series.first.path if found.scans else folder)
            for drawing in [] if ours else found.drawings:
                skipped.add("label maps", drawing.path)
    # A whole examination has diffusion and perfusion series too. Alone, such a series gets its own error.
    studies_in_3d = {(one.first.patient, one.first.study) for _, one in entries if one and one.volumes == 1}
    usable = []
    for entry, one in entries:
        if one and one.volumes > 1 and one.first.patient and (one.first.patient, one.first.study) in studies_in_3d:
            skipped.add("DICOM series that contain several volumes", entry.path)
        else:
            usable.append(entry)
    return usable
