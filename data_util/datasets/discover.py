"""Find the scans, or the label maps, in the files and folders that a user gives."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from data_util.datasets.bids import bids_scans, is_bids
from data_util.datasets.case import Case, unique_names
from data_util.datasets.walk import OUR_FOLDER, Entry, Skipped, folders_below, volumes_in
from data_util.errors import InputError, noted
from data_util.files.links import absence
from data_util.formats.contents import companion, packing_ratio
from data_util.formats.dicom.series import files_with, read_folder
from data_util.formats.label_maps import image_files
from data_util.formats.reading import in_dicom, read_whole
from data_util.formats.table import NAMES, split_name
from data_util.labels.faults import looks_like_labels

# The subfolders of a folder of predictions, with the ending of their files.
EXTRAS = {
    "probabilities": "nii.gz",
    "confidence": "nii.gz",
    "warped-atlas": "nii.gz",
    "warp": "nii.gz",
    "slicer": "seg.nrrd",
    "dicom-seg": "dcm",
    "rtstruct": "dcm",
    "meshes": "csv",
}
SMALL_FILE = 500_000  # bytes. A compressed label map is smaller, and a scan of this size is quickly read
LEAST_PACKING = 2.5  # A file that compresses by less than this factor is not a label map, and need not be read
_OF_LABELS = re.compile(r"seg|label|mask|truth|annot|parc|(^|[\W_])(gt|roi)s?([\W_]|$)", re.IGNORECASE)
_ENDING = re.compile(
    r"[._-](seg|segm|dseg|segmentation|labels?|masks?|gt|image|T1w|0000|corrected|edited|fixed)$", re.IGNORECASE
)


def bare_name(name: str) -> str:
    """What a scan's name and that of its labels have in common."""
    return _shortened(name)[-1]


def _shortened(name: str) -> list[str]:
    """A name, and the same without each of its endings in turn. A viewer keeps the scan's: a.nii.gz.seg.nrrd."""
    shorter = _ENDING.sub("", name)
    if shorter == name:
        shorter = split_name(Path(name))[0]
    return [name, *_shortened(shorter)] if shorter and shorter != name else [name]


def owner_of(name: str, scans: Collection[str]) -> str | None:
    """The one scan that labels of this name belong to."""
    for short in _shortened(name):
        if short in scans:
            return short
    owners = [scan for scan in scans if bare_name(scan) == bare_name(name)]
    return owners[0] if len(owners) == 1 else None


def is_our_output(path: Path) -> bool:
    home = path.parent.parent if path.parent.name in EXTRAS else path.parent
    ours = path.name.endswith((".nii.gz", ".seg.nrrd", ".dcm"))
    return ours and (home / OUR_FOLDER / "scans" / f"{split_name(path)[0]}.json").exists()


def _is_label_map(path: Path, root: Path) -> bool:
    """Decide by the voxels, which are read only if the file's name or small size suggests a label map."""
    if split_name(path)[1] == "seg.nrrd":
        return True
    named = _OF_LABELS.search(str(path.relative_to(root)))
    voxels = companion(path, "img", "raw", "zraw") if split_name(path)[1] in ("hdr", "mhd", "nhdr") else None
    if in_dicom(path) or not (named or (voxels or path).stat().st_size < SMALL_FILE):
        return False
    if not named and packing_ratio(path) < LEAST_PACKING:
        return False
    try:
        with noted(quiet=True):
            data = next((one.data for one in read_whole(path).frames if one.data.any()), np.zeros((1, 1, 1)))
    except InputError:  # It is reported when it is read as a scan.
        return False
    return looks_like_labels(data) or bool(named and not data.any())


def _scans_in(folder: Path, like: str, suffixes: Sequence[str]) -> list[Entry]:
    skipped, scans = Skipped(), []
    for entry in bids_scans(folder, like, skipped, suffixes) if is_bids(folder) else volumes_in(folder, skipped):
        if is_our_output(entry.path):
            continue
        if _is_label_map(entry.path, folder):
            skipped.add("label maps", entry.path)
        else:
            scans.append(entry)
    skipped.tell(folder)
    return scans


def _cases(entries: Sequence[Entry]) -> list[Case]:
    paths = [entry.path for entry in entries]
    return [Case(*pair) for pair in zip(unique_names(paths, [entry.name for entry in entries]), paths, strict=True)]


def scan_at(file: Path) -> Entry:
    """A scan that was given by one of its files, as a walk through its folder would list it."""
    if in_dicom(file) and len(files := files_with(file)) > 1:
        same = (one for one in volumes_in(file.parent, Skipped()) if one.path in (file.parent, files[0]))
        return next(same, Entry(files[0], file.parent.name))
    return Entry((split_name(file)[1] == "img" and companion(file, "hdr")) or file, split_name(file)[0])


def find_scans(paths: Sequence[Path], like: str = "", suffixes: Sequence[str] = ()) -> list[Case]:
    """The scans at or below `paths`. A BIDS tree gives these `suffixes`, or the contrast of the scan named `like`."""
    found: dict[Path, Entry] = {}
    covered: set[Path] = set()  # A shell may have listed every slice of a series.
    for given in paths:
        if not given.exists():
            raise InputError(absence(given))
        path = Path(os.path.abspath(given))
        if path in covered:
            continue
        scans = _scans_in(path, like, suffixes) if path.is_dir() else [scan_at(path)]
        if not scans:
            raise InputError(f"{given} contains no scans. Give 3D scans in {NAMES} format.")
        found |= {entry.path: entry for entry in scans}
        covered.update(files_with(path) if path.is_file() and in_dicom(path) else ())
    return _cases(list(found.values()))


def find_label_maps(path: Path, scans: Collection[str] = ()) -> list[Case]:
    """The labels at or below `path`, as cases' images.

    A folder that is named after one of the `scans`, and holds masks or one DICOM file of labels, is that scan's.
    """
    if not path.exists():
        raise InputError(absence(path))
    if path.is_file():
        return [Case(split_name(path)[0], path)]
    known = {bare_name(name) for name in scans}
    entries: list[Entry] = []
    skipped = Skipped()
    for folder in folders_below(path):
        skipped.add_links(folder)
        files = [*image_files(folder), *(drawing.path for drawing in read_folder(folder).drawings)]
        files = [file for file in files if folder == path or not is_our_output(file)]
        names = [split_name(file)[0] for file in files]
        owners = [part for part in (path.name, *folder.relative_to(path).parts) if bare_name(part) in known]
        if not files or not owners or known & set(map(bare_name, names)):
            entries += map(Entry, files, names)
        elif folder.name == owners[-1] and any((folder / "segmentations").glob("*")):
            continue  # TotalSegmentator's dataset keeps the scan here, and its masks below.
        else:
            entries.append(Entry(files[0] if in_dicom(files[0]) and len(files) == 1 else folder, owners[-1]))
    skipped.tell(path)
    if not entries:
        raise InputError(f"{path} contains no label maps. Give the folder that contains the label maps.")
    return _cases(entries)


def is_one_set(folder: Path, scan: str) -> bool:
    """Whether a folder holds one scan's labels, as masks or DICOM, rather than a label map named after `scan`."""
    if not folder.is_dir() or not (image_files(folder) or read_folder(folder).drawings):
        return False
    return bare_name(scan) not in {bare_name(case.name) for case in find_label_maps(folder)}
