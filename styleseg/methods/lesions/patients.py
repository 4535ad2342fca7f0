"""Patients with a T1, a FLAIR and perhaps a lesion mask: BraTS, UPENN-GBM and BIDS."""

import re
from collections.abc import Sequence
from pathlib import Path

from data_util.datasets.discover import Case, find_scans, is_bids, unique_names, volumes_in
from data_util.errors import InputError
from data_util.formats.reading import read_labels, read_scan, split_name
from data_util.geometry.intensity import scale

_ENDINGS = {
    "T1": ("t1", "t1n", "t1w"),
    "FLAIR": ("flair", "t2f", "t2flair"),
    "lesion mask": ("seg", "segm", "lesion", "tumor", "tumour"),
    "other": ("t1ce", "t1c", "t1gd", "t2", "t2w"),
}
_ENHANCED = {"ce", "gd", "gad", "post", "postcontrast", "contrast", "enhanced"}


def _sequence(path: Path) -> tuple[str, str | None]:
    """The patient's part of a file's name, and what the file holds."""
    stem = split_name(path)[0]
    words = re.split(r"[-_. ]+", stem.lower())
    bids = re.match(r"sub-[^_]+(_ses-[^_]+)?", stem)
    patient = bids[0] if bids else stem[: -len(words[-1])].rstrip("-_. ")
    kind = next((kind for kind, endings in _ENDINGS.items() if words[-1] in endings), None)
    if words[-1] in ("mask", "roi", "dseg") and re.search(r"lesion|tumou?r|label-l_", stem.lower()):
        kind = "lesion mask"
    if not _ENHANCED.isdisjoint(words) and not {"t1", "t1w"}.isdisjoint(words):
        kind = "other"
    return patient, kind


def find_patients(paths: Sequence[Path], masks: bool) -> tuple[list[Case], list[str]]:
    """The patients below `paths`, and a problem for each that lacks a sequence or, if `masks`, a lesion mask."""
    groups: dict[Path, dict[str, list[Path]]] = {}
    for root in (path.absolute() for path in paths):
        if not root.exists():
            raise InputError(f"{root} does not exist. Check the path.")
        bids = root.is_dir() and is_bids(root)
        files = list(volumes_in(root)) if bids else [case.image for case in find_scans([root])]
        found = [(file, *_sequence(file)) for file in files]
        owners: dict[Path, set[str]] = {}
        for file, patient, kind in found:
            owners.setdefault(file.parent, set()).update([patient] if kind in ("T1", "FLAIR") else [])
        for file, patient, kind in found:
            if kind is None or (
                bids and kind != "lesion mask" and not file.relative_to(root).parts[0].startswith("sub-")
            ):
                continue
            own = owners[file.parent]
            # A folder with one patient names that patient, unless it is the very folder that was given.
            alone = len(own) <= 1 and (file.parent != root or own <= {""})
            key = root / patient if patient.startswith("sub-") else file.parent if alone else file.parent / patient
            groups.setdefault(key, {}).setdefault(kind, []).append(file)
    cases, problems = [], []
    for name, (key, group) in zip(unique_names(list(groups)), groups.items(), strict=True):
        kinds = ["T1", "FLAIR", "lesion mask"] if masks else ["T1", "FLAIR"]
        wanted = {kind: group.get(kind, []) for kind in kinds}
        for kind, files in wanted.items():
            if len(files) > 1:
                problems.append(
                    f"{key} has several files for its {kind}: {files[0].name} and {files[1].name}. Keep one."
                )
            elif not files:
                note = " A contrast-enhanced T1 cannot stand in for it." if kind == "T1" else ""
                problems.append(f"{key} has no {kind}.{note} Add a file whose name ends in _{_ENDINGS[kind][0]}.")
        if all(len(files) == 1 for files in wanted.values()):
            cases.append(
                Case(name, wanted["T1"][0], wanted["lesion mask"][0] if masks else None, (wanted["FLAIR"][0],))
            )
    return cases, problems


def check_patient(case: Case, orientation: str | None) -> None:
    scans, mask = [read_scan(path, orientation) for path in case.scans], read_labels(case.labels, orientation)
    for scan in scans:
        scale(scan)
    if not any(mask.same_grid(scan) for scan in scans):
        raise InputError(
            f"{case.labels} fits neither {case.image} nor {case.channels[0]}. Save it on the grid of one of them."
        )
    if not mask.data.any():
        raise InputError(f"{case.labels} is empty: every voxel is 0. Outline the lesion, or leave this patient out.")
