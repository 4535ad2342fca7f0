"""One scan of a study, with its voxels. Every change to a scan goes through here, under its lock."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import nibabel as nib
import numpy as np

from data_util.errors import InputError, noted
from data_util.formats.reading import read_whole
from data_util.labels.regions import Regions
from data_util.labels.table import LabelTable
from data_util.volume import Volume
from styleseg.study.correction import Correction
from styleseg.study.model import Reviewed, Scan, Source, Version
from styleseg.study.stamp import stamped
from styleseg.study.store import Study


class OpenScan:
    """Arrays lie on the grid of `volume`, in RAS order, and hold the run's ids."""

    def __init__(self, study: Study, record: Scan) -> None:
        self.study, self.record = study, record
        self._volumes: dict[tuple[str, str | None], Volume] = {}
        self._arrays: dict[str, np.ndarray] = {}  # as stored

    def change(self, **changes: Any) -> None:
        if (changed := replace(self.record, **changes)) != self.record:
            self.study.save(changed, self.record)
            self.record = changed

    def offer(self, image: str, orientation: str | None, volume: Volume) -> None:
        """Spares reading a scan that the caller has read."""
        self._volumes[image, orientation] = volume

    def volume_of(self, source: Source, orientation: str | None) -> Volume:
        """If the file is gone, its voxels are NaN, on the grid that its prediction has."""
        if (source.image, orientation) not in self._volumes:
            with noted(quiet=True):  # The prediction has these warnings.
                self.offer(source.image, orientation, self._read(source, orientation))
        return self._volumes[source.image, orientation]

    def _read(self, source: Source, orientation: str | None) -> Volume:
        if source.is_intact:
            case = source.case
            if not all(path.exists() for path in case.scans):  # Only the first contrast is measured.
                case = replace(case, channels=(), lead=0)
            return self.study.read_scan(case, orientation)
        if not self.record.predictions:
            raise InputError(f"{source.image} is gone, or has changed. Put it back.")
        grid = read_whole(self.study.stored(self.record.prediction.file), orientation)
        return replace(grid, data=np.full(grid.data.shape, np.nan, np.float32), source=source.image)

    @property
    def volume(self) -> Volume:
        return self.volume_of(self.record.sources[0], self.record.prediction.orientation)

    @property
    def table(self) -> LabelTable:
        return self.study.runs()[self.record.prediction.run].table

    @property
    def regions(self) -> Regions:
        return self.study.requests().regions_of(self.table)

    def _as_stored(self, volume: Volume, source: Source | None = None) -> Volume:
        """With the order of axes that this scan's arrays have in the store. `volume` was read from `source`."""
        axes = self.record.axes
        is_reordered = axes and (source or self.record.sources[0]).axes not in (None, axes)
        return replace(volume, order=np.array(axes)) if is_reordered else volume

    def stored_array(self, file: str) -> np.ndarray:
        if file not in self._arrays:
            self._arrays[file] = self.study.array(file)
        return self._arrays[file]

    def array(self, file: str) -> np.ndarray:
        return self._as_stored(self.volume).in_ras(self.stored_array(file))

    def keep(self, array: np.ndarray) -> str:
        return self.study.keep(self.record.identity, self._as_stored(self.volume).stored(array))

    def keep_prediction(self, ids: np.ndarray, volume: Volume, source: Source) -> str:
        """With its header, so that the file is a whole label map."""
        image, order = volume.as_image(ids), self._as_stored(volume, source).order
        if not np.array_equal(order, volume.order):
            image = image.as_reoriented(nib.orientations.ornt_transform(volume.order, order))
        file = self.study.keep(self.record.identity, stamped(image))
        self._arrays[file] = np.asanyarray(image.dataobj)
        return file

    @property
    def predicted(self) -> np.ndarray:
        return self.array(self.record.prediction.file)

    def correction(self, reviewed: Reviewed | None) -> Correction | None:
        """In the structures of the current prediction."""
        if reviewed is None:
            return None
        correction = Correction(self.array(reviewed.file), tuple(reviewed.slices))
        return correction.translated(reviewed.structures, self.record.prediction.structures, self.predicted)

    @property
    def labels(self) -> np.ndarray:
        """The prediction, with the reviewed labels in its place."""
        correction = self.correction(self.record.reviewed)
        return self.predicted if correction is None else correction.over(self.predicted).astype(self.predicted.dtype)

    def labels_of(self, version: Version) -> np.ndarray:
        ids = self.array(version.file)
        return Correction(self.array(version.correction_file)).over(ids) if version.correction_file else ids


@contextmanager
def opened(study: Study, identity: str) -> Iterator[OpenScan]:
    with study.scan_lock(identity):
        yield OpenScan(study, study.scan(identity) or Scan(identity))
