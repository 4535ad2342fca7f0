"""Find the scans, or the label maps, in the files and folders that a user gives."""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from data_util.datasets.bids import bids_maps, bids_scans, is_bids
from data_util.datasets.case import Case, unique_names
from data_util.datasets.walk import OUR_FOLDER, Entry, Skipped, folders_below, volumes_in
from data_util.errors import InputError, noted
from data_util.files.links import absence
from data_util.formats import tiff
from data_util.formats.contents import companion, packing_ratio
from data_util.formats.dicom.series import files_with, read_folder
from data_util.formats.label_maps import image_files
from data_util.formats.options import AS_STORED
from data_util.formats.reading import in_dicom, read_whole
from data_util.formats.table import HEADERS, NAMES, split_name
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
    "tiff": "tif",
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
    ours = path.name.endswith((".nii.gz", ".seg.nrrd", ".dcm", ".tif"))
    return ours and (home / OUR_FOLDER / "scans" / f"{split_name(path)[0]}.json").exists()


def _is_label_map(path: Path, root: Path) -> bool:
    """Decide by the voxels, which are read only if the file's name or small size suggests a label map."""
    if split_name(path)[1] == "seg.nrrd":
        return True
    named = _OF_LABELS.search(str(path.relative_to(root)))
    is_header = split_name(path)[1] in ("hdr", "mhd", "nhdr", "par")
    voxels = companion(path, "img", "raw", "zraw", "rec") if is_header else None
    if in_dicom(path) or not (named or (path.is_file() and (voxels or path).stat().st_size < SMALL_FILE)):
        return False
    if not named and packing_ratio(path) < LEAST_PACKING:
        return False
    try:
        with noted(quiet=True):
            data = next((one.data for one in read_whole(path, AS_STORED).frames if one.data.any()), np.zeros((1, 1, 1)))
    except InputError:  # It is reported when it is read as a scan.
        return False
    return looks_like_labels(data) or bool(named and not data.any())


def _without_labels(entries: Sequence[Entry], folder: Path, skipped: Skipped, masks: Sequence[str] = ()) -> list[Entry]:
    """A label map stays if its name has one of the endings in `masks`."""
    scans = []
    for entry in entries:
        if is_our_output(entry.path):
            continue
        if not entry.name.endswith(tuple(masks)) and _is_label_map(entry.path, folder):
            skipped.add("label maps", entry.path)
        else:
            scans.append(entry)
    skipped.tell(folder)
    return scans


def _scans_in(folder: Path, like: str, suffixes: Sequence[str], masks: Sequence[str]) -> list[Entry]:
    skipped = Skipped()
    entries = bids_scans(folder, like, skipped, suffixes) if is_bids(folder) else volumes_in(folder, skipped)
    return _without_labels(entries, folder, skipped, masks)


def _cases(entries: Sequence[Entry]) -> list[Case]:
    paths = [entry.path for entry in entries]
    return [Case(*pair) for pair in zip(unique_names(paths, [entry.name for entry in entries]), paths, strict=True)]


def scan_at(file: Path) -> Entry:
    """A scan that was given by one of its files, as a walk through its folder would list it."""
    if in_dicom(file) and len(files := files_with(file)) > 1:
        same = (one for one in volumes_in(file.parent, Skipped()) if one.path in (file.parent, files[0]))
        return next(same, Entry(files[0], file.parent.name))
    if file in tiff.slices_in(file.parent):
        return Entry(file.parent, file.parent.name)
    return Entry(companion(file, *HEADERS.get(split_name(file)[1], ())[:1]) or file, split_name(file)[0])


def find_scans(
    paths: Sequence[Path], like: str = "", suffixes: Sequence[str] = (), masks: Sequence[str] = ()
) -> list[Case]:
    """The scans at or below `paths`. A BIDS tree gives these `suffixes`, or the contrast of the scan named `like`.

    A label map counts as a scan if its name has one of the endings in `masks`.
    """
    found: dict[Path, Entry] = {}
    covered: set[Path] = set()  # A shell may have listed every slice of a series.
    for given in paths:
        if not given.exists():
            raise InputError(absence(given))
        path = Path(os.path.abspath(given))
        if path in covered:
            continue
        scans = _scans_in(path, like, suffixes, masks) if path.is_dir() else [scan_at(path)]
        if not scans:
            raise InputError(f"{given} contains no scans. Give 3D scans in {NAMES} format.")
        found |= {entry.path: entry for entry in scans}
        covered.update(files_with(path) if path.is_file() and in_dicom(path) else ())
    return _cases(list(found.values()))


def find_maps(place: Path, scans: Sequence[str] = ()) -> list[Case]:
    """The images at or below `place` that can be measured. `scans` are the names of the segmented files."""
    if not place.is_dir():
        return find_scans([place])
    skipped, root = Skipped(), Path(os.path.abspath(place))
    entries = bids_maps(root, skipped, scans) if is_bids(root) else volumes_in(root, skipped, doses_too=True)
    if not (maps := _without_labels(entries, root, skipped)):
        raise InputError(f"{place} contains no maps. Give 3D images in {NAMES} format, besides the scans themselves.")
    return _cases(maps)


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
        entries += [Entry(folder, folder.name)] if tiff.slices_in(folder) else []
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
    if tiff.slices_in(folder):
        return True
    if not folder.is_dir() or not (image_files(folder) or read_folder(folder).drawings):
        return False
    return bare_name(scan) not in {bare_name(case.name) for case in find_label_maps(folder)}
