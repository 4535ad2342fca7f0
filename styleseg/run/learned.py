"""Which scans a run has learned labels from. They are known by identity, so a rename or a copy hides none."""

import contextlib
import hashlib
import json
from collections.abc import Iterable

from data_util.datasets.case import Case, file_hash
from data_util.datasets.loading import as_its_header_says
from data_util.errors import InputError
from data_util.volume import Volume
from styleseg.run.folder import Run
from styleseg.run.record import Record


def digests(labels: Volume) -> tuple[str, str]:
    """Of an atlas's labelled voxels, and of its structures' names."""
    names = json.dumps(sorted((one.id, one.name) for one in labels.segments))
    return labels.digest(), hashlib.sha256(names.encode()).hexdigest()[:24]


def labelled_cases(record: Record) -> list[Case]:
    """Those whose labels training reads."""
    read = [case for case in record.split.train if case.labels and str(case.labels) in record.hashes]
    return [*record.split.atlases, *read, *record.split.extra]


def identities(record: Record, earlier: Iterable[str] = ()) -> tuple[str, ...]:
    """Each labelled scan's identity. If its file is gone, the hash of that file stands in."""
    found = set(earlier)
    for case in {case.image: case for case in labelled_cases(record)}.values():
        found.add(hashed := record.hashes.get(str(case.image), ""))
        with contextlib.suppress(InputError):
            if case.image.is_absolute() and file_hash(case.image) == hashed:
                found.add(as_its_header_says(case).identity())
    return tuple(sorted(found - {""}))


def learned_scans(run: Run) -> tuple[str, ...]:
    """An older run did not record them, so its files are read."""
    return run.record.learned or identities(run.record)
