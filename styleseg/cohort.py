"""The training scans in the working space, streamed from a cache on disk."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_util.atomic import write_array, write_json
from data_util.discover import Case
from data_util.errors import InputError
from data_util.intensity import scale
from data_util.reading import read_labels, read_scan
from data_util.sequences import place_patient
from data_util.space import Placed
from data_util.text import read_json
from styleseg.ahead import ahead
from styleseg.console import progress
from styleseg.run import Run


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Cohort:
    """Scan i is `cases[i]`. Its labels can be read only if `labelled`.

    A patient's image has the channels of `place_patient`, and its classes are the lesion mask.

    A cached file is named for its contents' sources, so a changed scan or setting never finds it.
    """

    def __init__(self, run: Run, cases: Sequence[Case], labelled: bool) -> None:
        self.run, self.cases, self.labelled = run, cases, labelled
        record = run.record
        shared = (
            [record[key] for key in ("space", "labels", "orientation")],
            record["fingerprints"][record["split"]["atlases"][0]["image"]],
        )
        sources = ([record["fingerprints"].get(str(path)) for path in case.files] for case in cases)
        self._keys = [hashlib.sha256(json.dumps([shared, own]).encode()).hexdigest()[:24] for own in sources]

    def __len__(self) -> int:
        return len(self.cases)

    def _path(self, scan: int, part: str) -> Path:
        return self.run.cache / f"{self._keys[scan]}-{part}.npy"

    def image(self, scan: int) -> np.ndarray:
        """(x, y, z) in float16. It is mapped anew each time, so memory does not grow with the cohort."""
        return np.load(self._path(scan, "image"), mmap_mode="r")

    def classes(self, scan: int) -> np.ndarray:
        return np.load(self._path(scan, "classes"), mmap_mode="r")

    def placed(self, scan: int) -> Placed:
        return Placed.from_json(read_json(self._path(scan, "place").with_suffix(".json")), self.image(scan))

    def _cached(self, scan: int) -> bool:
        try:
            return self.placed(scan).image.size > 0 and (not self.labelled or self.classes(scan).size > 0)
        except (OSError, ValueError, EOFError, InputError):
            return False

    def _prepare(self, scan: int) -> None:
        case, space, orientation = self.cases[scan], self.run.space, self.run.record["orientation"]
        image = read_scan(case.image, orientation)
        if case.flair:
            flair = read_scan(case.flair, orientation)
            placed, to_flair = place_patient(space, image, flair, mirror=bool(self.run.table.opposite))
        else:
            placed = space.place(scale(image))
        if self.labelled:
            labels = read_labels(case.labels, orientation)
            classes = (labels.data > 0).astype(np.uint8) if case.flair else self.run.table.to_classes(labels.data)
            matrix = placed.matrix if labels.same_grid(image) else to_flair
            write_array(self._path(scan, "classes"), space.classes(classes, matrix).astype(classes.dtype))
        write_json(self._path(scan, "place").with_suffix(".json"), placed.to_json())
        write_array(self._path(scan, "image"), placed.image.astype(np.float16))

    def check_room(self, scans: int) -> None:
        """Stop before the work if the disk cannot hold `scans` more, and what the stages keep."""
        settings, voxels = self.run.settings, math.prod(self.run.space.shape)
        field_bytes = 1.2 if settings.refine_steps else 8
        kept = min(settings.pool, len(self)) * settings.iterations * (1 + field_bytes * len(self.run.array("images")))
        needed = voxels * (scans * (2 + self.labelled) + kept)
        needed -= sum(path.stat().st_size for path in self.run.checkpoints.rglob("*.npy"))
        free = shutil.disk_usage(self.run.folder).free
        if needed > free:
            raise InputError(
                f"{self.run.folder} needs {needed / 1e9:.2f} GB more for its cache and checkpoints, and its disk has "
                f"{free / 1e9:.2f} GB free. Free some space, or give an --out on another disk."
            )

    def prepare(self, worker: int = 0, workers: int = 1) -> None:
        """Align this worker's share of the scans that are not cached yet."""
        missing = [scan for scan in range(worker, len(self), workers) if not self._cached(scan)]
        self.check_room(len(missing) * workers)
        with progress("aligning scans", shown=worker == 0 and bool(missing)) as show:
            for count, done in enumerate(ahead(self._prepare, missing, min(usable_cores(), 4)), start=1):
                done.result()
                show(count / len(missing), f"scan {count} of {len(missing)}")
