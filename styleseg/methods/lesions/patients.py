"""Patients with a T1, a FLAIR and perhaps a lesion mask: BraTS, UPENN-GBM and BIDS."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.bids import is_bids
from data_util.datasets.case import Case, unique_names
from data_util.datasets.contrasts import patient_and_contrast
from data_util.datasets.discover import is_our_output
from data_util.datasets.loading import read_case
from data_util.datasets.walk import Skipped, folders_below, volumes_in
from data_util.errors import InputError, noted, some, warn
from data_util.files.links import absence, broken_links
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import one_volume
from data_util.formats.table import split_name
from data_util.geometry.intensity import scale
from data_util.volume import Volume

MASK, AUTOMATED_MASK, ANY_MASK = "lesion mask", "automated mask", "mask"
_ENDINGS = {
    "T1": ("t1", "t1n", "t1w"),
    "FLAIR": ("flair", "t2f", "t2flair"),
    MASK: ("seg", "segm", "lesion", "tumor", "tumour"),
    AUTOMATED_MASK: ("automated_approx_seg", "automated_approx_segm"),
    ANY_MASK: ("mask", "roi", "dseg"),
    "other": ("t1ce", "t1c", "t1gd", "t2", "t2w"),
}
_KINDS = {ending: kind for kind, endings in _ENDINGS.items() for ending in endings}
_ENHANCED = {"ce", "gd", "gad", "post", "postcontrast", "contrast", "enhanced"}


def _sequence(path: Path) -> tuple[str, str | None]:
    """The patient's part of a file's name, and what the file holds."""
    stem, ending = split_name(path)
    match = patient_and_contrast(Case(stem, path), list(_KINDS))
    patient, kind = (path.parent / stem, None) if match is None else (match[0], list(_KINDS.values())[match[1]])
    if kind == ANY_MASK:
        kind = MASK if re.search(r"lesion|tumou?r|label-l_", stem.lower()) else None
    words = set(re.split(r"[-_. ]+", stem.lower()))
    if words & _ENHANCED and words & {"t1", "t1w"}:
        kind = "other"
    bids = re.match(r"sub-[^_]+(_ses-[^_]+)?", stem)
    name = bids[0] if bids else "" if patient == path.parent else patient.name
    return name, MASK if ending == "seg.nrrd" else kind


def _files(root: Path) -> list[Path]:
    if not root.exists():
        raise InputError(absence(root))
    files = [entry.path for entry in volumes_in(root, Skipped())] if root.is_dir() else [root]
    for folder in folders_below(root):
        if lost := [link.name for link in broken_links(folder) if split_name(link)[1]]:
            warn(f"in {folder}, these links point to files that are missing or not yet fetched: {some(lost)}.")
    return [file for file in files if not is_our_output(file)]


def _groups(root: Path) -> dict[Path, dict[str, list[Path]]]:
    """Each patient's files by their kind. The key is the patient's folder, or would be."""
    bids = root.is_dir() and is_bids(root)
    found = [(file, *_sequence(file)) for file in _files(root)]
    owners: dict[Path, set[str]] = {}
    for file, patient, kind in found:
        owners.setdefault(file.parent, set()).update([patient] if kind in ("T1", "FLAIR") else [])

    def home(file: Path, patient: str) -> Path:
        # A folder with one patient names that patient, unless it is the very folder that was given.
        own = owners[file.parent]
        alone = len(own) <= 1 and (file.parent != root or own <= {""})
        return root / patient if patient.startswith("sub-") else file.parent if alone else file.parent / patient

    homes = {patient: home(file, patient) for file, patient, kind in found if kind == "T1" and patient}
    groups: dict[Path, dict[str, list[Path]]] = {}
    for file, patient, kind in found:
        derived = bids and kind != MASK and not file.relative_to(root).parts[0].startswith("sub-")
        if kind is None or derived:
            continue
        # UPENN-GBM keeps the masks of all patients in folders of their own.
        apart = kind in (MASK, AUTOMATED_MASK) and not owners[file.parent] and not bids
        if not apart or patient in homes:
            groups.setdefault(homes[patient] if apart else home(file, patient), {}).setdefault(kind, []).append(file)
    return groups


def _with_masks(groups: dict[Path, dict[str, list[Path]]]) -> dict[Path, dict[str, list[Path]]]:
    """A person's mask is preferred to a program's. Where masks are kept apart, not every patient has one."""
    automated = [key.name for key, group in groups.items() if AUTOMATED_MASK in group and MASK not in group]
    if automated:
        warn(f"only an automated mask was found for {some(automated)}, and it is used.")
    groups = {key: {MASK: group.get(AUTOMATED_MASK, [])} | group for key, group in groups.items()}
    kept_apart = any(
        mask.parent != t1.parent for one in groups.values() for mask in one[MASK] for t1 in one.get("T1", [])
    )
    unmasked = [
        key for key, group in groups.items() if kept_apart and not group[MASK] and not key.name.startswith("sub-")
    ]
    if unmasked:
        warn(f"these patients have no lesion mask, and were skipped: {some([key.name for key in unmasked])}.")
    return {key: group for key, group in groups.items() if key not in unmasked}


def find_patients(paths: Sequence[Path], masks: bool) -> tuple[list[Case], list[str]]:
    """The patients below `paths`, and a problem for each that lacks a sequence or, if `masks`, a lesion mask."""
    groups: dict[Path, dict[str, list[Path]]] = {}
    for path in paths:
        for key, group in _groups(path.absolute()).items():
            for kind, files in group.items():
                groups.setdefault(key, {}).setdefault(kind, []).extend(files)
    if masks:
        groups = _with_masks(groups)
    cases, problems = [], []
    for name, (key, group) in zip(unique_names(list(groups)), groups.items(), strict=True):
        wanted = {kind: group.get(kind, []) for kind in (["T1", "FLAIR", MASK] if masks else ["T1", "FLAIR"])}
        for kind, files in wanted.items():
            if len(files) > 1:
                problems.append(
                    f"{key} has several files for its {kind}: {files[0].name} and {files[1].name}. Keep one."
                )
            elif not files:
                note = " A contrast-enhanced T1 cannot replace a plain T1." if kind == "T1" else ""
                problems.append(f"{key} has no {kind}.{note} Add a file whose name ends in _{_ENDINGS[kind][0]}.")
        if all(len(files) == 1 for files in wanted.values()):
            cases.append(Case(name, wanted["T1"][0], wanted[MASK][0] if masks else None, (wanted["FLAIR"][0],)))
    return cases, problems


def read_mask(case: Case, t1: Volume, flair: Volume, orientation: str | None) -> tuple[Volume, Volume]:
    """The lesion mask, and the scan on whose grid it lies: the one that it was drawn on, or else the T1."""
    for scan in (t1, flair):
        with noted(quiet=True) as warnings, contextlib.suppress(InputError):
            mask = read_labels(case.labels, orientation, scan)
            if not warnings:
                return mask, scan
    drawn_on = t1
    with noted(quiet=True), contextlib.suppress(InputError):
        drawn_on = flair if read_labels(case.labels, orientation).same_grid(flair) else t1
    return read_labels(case.labels, orientation, drawn_on), drawn_on


def sequences_of(scan: Volume) -> tuple[Volume, Volume]:
    """A patient's two contrasts, the T1 and the FLAIR, each alone."""
    t1, flair = map(one_volume, filter(None, scan.contrasts))
    return replace(t1, further=()), flair


def check_patient(case: Case, orientation: str | None) -> None:
    t1, flair = sequences_of(read_case(case, orientation))
    for scan in (t1, flair):
        scale(scan)
    if not read_mask(case, t1, flair, orientation)[0].data.any():
        raise InputError(f"{case.labels} is empty: every voxel is 0. Outline the lesion, or leave this patient out.")
