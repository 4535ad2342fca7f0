"""Put a scan's derived files in place, and take them away again. A file that the user saved is never lost."""

import shutil
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from data_util.datasets.case import file_hash
from data_util.errors import InputError, noted
from data_util.files.atomic import replacing
from data_util.formats.label_maps import read_labels
from styleseg.study.model import LABEL_MAP, Output, Scan, Version
from styleseg.study.open_scan import OpenScan
from styleseg.study.store import Study

EDITABLE = (LABEL_MAP, "slicer", "dicom-seg", "rtstruct", "tiff")  # A change to one of these is a correction.
BIDS, PICTURES = "bids", "pictures"  # further kinds of output
Writer = Callable[[Path], object]


def paths_of(study: Study, scan: Scan, name: str, kind: str) -> dict[Path, Output]:
    return {study.folder / key: one for key, one in scan.outputs.items() if (one.name, one.kind) == (name, kind)}


def is_current(study: Study, scan: Scan, name: str, kind: str, made_from: str) -> bool:
    found = paths_of(study, scan, name, kind)
    return bool(found) and all(one.made_from == made_from and path.exists() for path, one in found.items())


def is_edited(path: Path, output: Output) -> bool:
    return path.exists() and file_hash(path) != output.hash


def check_free(study: Study, scan: Scan | None, paths: Iterable[Path]) -> None:
    """Raises if a file that we know nothing of lies where an output must go."""
    known = {*scan.outputs, *scan.edits} if scan else set()
    for path in paths:
        if path.exists() and study.key(path) not in known:
            raise InputError(
                f"{path} was not written by StyleSeg for this scan, and a result would replace it. "
                "Move it away, or give another --out."
            )


def is_as_last_read(scan: OpenScan, path: Path) -> bool:
    """Whether the user saved this file, and it has not changed since it was recorded."""
    hashed = scan.record.edits.get(scan.study.key(path))
    return hashed is not None and path.exists() and file_hash(path) == hashed


def _is_ours(scan: OpenScan, kind: str, path: Path) -> bool:
    output = scan.record.outputs.get(scan.study.key(path))
    if output is None:
        return kind == PICTURES or (kind == BIDS and _is_older_copy(scan, path))
    return kind == PICTURES or (not output.is_users and not is_edited(path, output))


def _is_older_copy(scan: OpenScan, path: Path) -> bool:
    """Whether a BIDS file holds labels that this scan has had, though the record does not list it."""
    with suppress(InputError), noted(quiet=True):
        ids = read_labels(path, scan.record.prediction.orientation, scan.volume).data
        earlier = [*scan.record.versions, *(Version(one.file) for one in scan.record.predictions)]
        return any(np.array_equal(ids, labels) for labels in [scan.labels, *map(scan.labels_of, earlier)])
    return False


def check_copies(scan: OpenScan, paths: Iterable[Path]) -> None:
    """A BIDS copy that is not as we wrote it is never replaced."""
    for path in paths:
        if path.exists() and not _is_ours(scan, BIDS, path):
            raise InputError(
                f"{path} was edited, or belongs to another scan, and is kept. Move it away. "
                f"To correct {scan.record.name}, edit {scan.study.path(scan.record.name)}."
            )


def _clear(scan: OpenScan, name: str, kind: str, path: Path, by_force: bool) -> None:
    """Delete our own file, and move a user's to .styleseg/saved. An edit that has not been read yet is an error."""
    if kind in (PICTURES, BIDS):
        path.unlink()
        return
    hashed, is_ours = file_hash(path), _is_ours(scan, kind, path)
    if not (is_ours or by_force):
        check_free(scan.study, scan.record, [path])
        if kind in EDITABLE and not is_as_last_read(scan, path):
            raise InputError(f"{path} was saved while StyleSeg was updating it, and is kept. Run the command again.")
    aside = scan.study.set_aside(name, path)
    if is_ours and file_hash(aside) == hashed:  # It may have been saved at this very moment.
        shutil.rmtree(aside.parent)


def put(
    scan: OpenScan, name: str, kind: str, made_from: str, writers: Mapping[Path, Writer], by_force: bool = False
) -> None:
    """Replace all files of one `kind`. With no `writers`, take them away.

    The record is written before the new files appear, so that after a crash none of ours looks like the user's.
    """
    study, earlier = scan.study, paths_of(scan.study, scan.record, name, kind)
    check_copies(scan, [*earlier, *writers] if kind == BIDS else [])
    with ExitStack() as stack:
        new = {}
        for path, write in writers.items():
            write(temporary := stack.enter_context(replacing(path, keep=True)))
            new[study.key(path)] = Output(name, kind, made_from, file_hash(temporary))
        for path in dict.fromkeys([*earlier, *writers]):
            if path.exists():
                _clear(scan, name, kind, path, by_force)
        gone = {*map(study.key, earlier), *new}
        scan.change(
            outputs={key: one for key, one in scan.record.outputs.items() if key not in gone} | new,
            edits={key: hashed for key, hashed in scan.record.edits.items() if key not in gone},
        )


def adopt(scan: OpenScan, name: str, kind: str, made_from: str) -> None:
    """Leave a file as the user saved it, since it holds the current labels."""
    record, key = scan.record, scan.study.key(scan.study.path(name, kind))
    scan.change(outputs=record.outputs | {key: Output(name, kind, made_from, record.edits[key], is_users=True)})


def take_away(scan: OpenScan, name: str) -> None:
    """All outputs under one name. An edited BIDS copy stays where it is."""
    for kind in {one.kind for one in scan.record.outputs.values() if one.name == name}:
        found = paths_of(scan.study, scan.record, name, kind)
        if kind == BIDS and any(is_edited(*pair) for pair in found.items()):
            forget(scan, kind)
        else:
            put(scan, name, kind, "", {}, by_force=True)


def forget(scan: OpenScan, kind: str) -> None:
    """Leave the files of one kind where they are, as the user's own."""
    scan.change(outputs={key: one for key, one in scan.record.outputs.items() if one.kind != kind})
