"""The training scans in the working space, streamed from a cache on disk."""

import json
import math
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from data_util.console import tracked
from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.errors import InputError, within_memory
from data_util.files.arrays import read_array, write_array
from data_util.files.atomic import write_json
from data_util.geometry.space import Placed
from styleseg.run.folder import Run
from styleseg.run.labelled import Labelled
from styleseg.runtime.ahead import ahead
from styleseg.runtime.threads import usable_cores

# Bytes for each working voxel.
IMAGE_BYTES, CLASS_BYTES = 2, 1
REFINED_FIELD_BYTES, DENSE_FIELD_BYTES = 1.2, 8  # A refined field is kept on a coarser grid.

# A case in the working space, with its classes there if they are asked for.
PlaceCase = Callable[[Run, Case, bool], tuple[Placed, np.ndarray | None]]


def place_case(run: Run, case: Case, labelled: bool) -> tuple[Placed, np.ndarray | None]:
    placed = run.space.place(run.space.scale(read_case(case, run.record.orientation)))
    return placed, true_classes(run, case, placed) if labelled else None


def true_classes(run: Run, case: Case, placed: Placed) -> np.ndarray:
    """A labelled case's classes in the working space, with UNKNOWN where nobody has labelled it."""
    return Labelled.read(case, run.table, run.record.orientation).taught_on(placed.matrix, run.space.shape)


class Cohort:
    """Scan i is `cases[i]`. Its labels can be read only if `labelled`.

    A cached file is named for its contents' sources, so a changed scan or setting never finds it. Scans
    placed `by_a_network` depend on its weights too, so they lie with the checkpoints and are made on first use.
    """

    def __init__(
        self, run: Run, cases: Sequence[Case], labelled: bool, place: PlaceCase = place_case, by_a_network: bool = False
    ) -> None:
        self.by_a_network = by_a_network
        self.run, self.cases, self.labelled, self._place = run, cases, labelled, place
        self._keys = [run.record.cache_key(case) for case in cases]

    def __len__(self) -> int:
        return len(self.cases)

    def by_patient(self, scans: Iterable[int]) -> list[int]:
        """In the same order, but that no patient has a second frame before each has had one."""
        counts, turns = Counter[Path](), {}
        for scan in scans:
            turns[scan] = counts[self.cases[scan].image]
            counts[self.cases[scan].image] += 1
        return sorted(turns, key=turns.__getitem__)

    def _path(self, scan: int, part: str) -> Path:
        folder = self.run.checkpoints / "placed" if self.by_a_network else self.run.cache
        return folder / f"{self._keys[scan]}-{part}.npy"

    def _made(self, scan: int, part: str) -> Path:
        if self.by_a_network and not self._path(scan, "image").exists():
            self._prepare(scan)
        return self._path(scan, part)

    def image(self, scan: int) -> np.ndarray:
        """(x, y, z) or (x, y, z, channels), in float16. Mapped anew each time, so a large cohort costs no memory."""
        return read_array(self._made(scan, "image"))

    def classes(self, scan: int) -> np.ndarray:
        return read_array(self._made(scan, "classes"))

    def placed(self, scan: int) -> Placed:
        place = self._made(scan, "place").with_suffix(".json")
        return Placed.from_json(json.loads(place.read_bytes()), self.image(scan))

    def _cached(self, scan: int) -> bool:
        try:
            return self.placed(scan).image.size > 0 and (not self.labelled or self.classes(scan).size > 0)
        except (OSError, ValueError, EOFError, InputError):
            return False

    def _prepare(self, scan: int) -> None:
        with within_memory(self.cases[scan].image):
            self.keep(scan, *self._place(self.run, self.cases[scan], self.labelled))

    def keep(self, scan: int, placed: Placed, classes: np.ndarray | None) -> None:
        if classes is not None:
            write_array(self._path(scan, "classes"), classes)
        write_json(self._path(scan, "place").with_suffix(".json"), placed.to_json())
        write_array(self._path(scan, "image"), placed.image.astype(np.float16))

    def check_room(self, scans: int) -> None:
        """Stop before the work if the disk cannot hold `scans` more, and what the stages keep."""
        schedule, voxels = self.run.settings.schedule, math.prod(self.run.space.shape)
        field_bytes = REFINED_FIELD_BYTES if self.run.settings.registration.refine_steps else DENSE_FIELD_BYTES
        rounds = max(*schedule.self_training_rounds, 1)
        pooled_bytes = CLASS_BYTES * rounds + field_bytes * len(self.run.array("images"))
        cached_bytes = IMAGE_BYTES * self.run.space.channels + CLASS_BYTES * self.labelled
        needed = voxels * (scans * cached_bytes + min(schedule.pool, len(self)) * schedule.iterations * pooled_bytes)
        needed -= sum(path.stat().st_size for path in self.run.checkpoints.rglob("*.npy"))
        free = shutil.disk_usage(self.run.folder).free
        if needed > free:
            raise InputError(
                f"{self.run.folder} needs {needed / 1e9:.2f} GB more for its cache and checkpoints, and its disk has "
                f"{free / 1e9:.2f} GB free. Free some space, or give an --out on another disk."
            )

    def prepare(self, worker: int = 0, workers: int = 1) -> None:
        """Align this worker's share of the scans that are not cached yet. A localiser needs no alignment."""
        if self.run.settings.has_localiser:
            self.check_room(min(len(self), self.run.settings.schedule.pool))
            return
        missing = [scan for scan in range(worker, len(self), workers) if not self._cached(scan)]
        self.check_room(len(missing) * workers)
        aligned = ahead(self._prepare, missing, min(usable_cores(), 4))
        for done in tracked("aligning scans", aligned, len(missing), shown=worker == 0):
            done.result()
