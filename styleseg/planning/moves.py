"""Find a run's scans again after they were renamed or moved."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.case import Case, file_hash
from styleseg.run.record import Record, Split


def _is_in_place(path: Path, record: Record) -> bool:
    return not path.is_absolute() or (path.exists() and record.hashes.get(str(path)) in (None, file_hash(path)))


def with_moved_scans(record: Record, cases: Sequence[Case]) -> Record:
    """The record, in which each scan that is not where it was is the one of the `cases` that has its bytes."""
    lost = {case.image for case in record.split.everyone if not _is_in_place(case.image, record)}
    if not lost:
        return record
    by_hash = {file_hash(case.image): case for case in cases if case.image.exists()}
    found = {image: by_hash[hashed] for image in lost if (hashed := record.hashes.get(str(image))) in by_hash}

    def moved(case: Case) -> Case:
        return replace(found[case.image], labels=case.labels, frame=case.frame) if case.image in found else case

    paths = {
        str(old): str(new)
        for case in record.split.everyone
        for old, new in zip(case.scans, moved(case).scans, strict=False)
    }
    keys = {case.key: moved(case).key for case in record.split.corrected}
    return replace(
        record,
        split=Split(*([*map(moved, part)] for part in vars(record.split).values())),
        hashes={paths.get(path, path): hashed for path, hashed in record.hashes.items()},
        corrections={keys.get(key, key): source for key, source in record.corrections.items()},
    )
