"""A scan with the classes that a person gave it, of which some may be missing."""

from dataclasses import dataclass

import numpy as np

from data_util.datasets.case import Case
from data_util.errors import InputError
from data_util.formats.label_maps import read_labelled
from data_util.formats.reading import read_scan
from data_util.geometry.resample import resample, resample_classes
from data_util.labels.sparse import filled_in, known_voxels
from data_util.labels.table import LabelTable
from data_util.volume import Volume
from styleseg.run.folder import Run

UNKNOWN = -1  # the class of a voxel that no loss counts


@dataclass(frozen=True)
class Labelled:
    """`classes` lies on the scan's grid. Where it is not `known` it is a guess, and never teaches."""

    scan: Volume
    classes: np.ndarray
    known: np.ndarray | None = None

    @classmethod
    def of(cls, scan: Volume, labels: Volume, table: LabelTable) -> "Labelled":
        classes, known = table.classes_of(labels), known_voxels(labels.data, table.ignore, labels.source)
        if known is None:
            return cls(scan, classes)
        if not known.any():
            raise InputError(f"{labels.source} holds only the ignore id. Give the finished label map.")
        return cls(scan, filled_in(classes, known, scan.spacing), known)

    @classmethod
    def read(cls, case: Case, table: LabelTable, orientation: str | None) -> "Labelled":
        assert case.labels is not None
        return cls.of(*read_labelled(case.image, case.labels, orientation), table)

    @classmethod
    def atlas(cls, run: Run, index: int) -> "Labelled":
        """One of a run's atlases, or of its corrected scans."""
        case, orientation = run.split.atlases[index], run.record.orientation
        if case.labels is not None:
            return cls.read(case, run.table, orientation)
        scan, (classes, known) = read_scan(case.image, orientation), np.array(run.array(f"corrected-{index}"))
        if classes.shape != scan.data.shape:
            raise InputError(f"{case.image} has changed since {run.folder} learned its correction. Put it back.")
        return cls(scan, classes, None if known.all() else known > 0)

    def as_array(self) -> np.ndarray:
        """As a run keeps a correction."""
        return np.stack([self.classes, np.ones_like(self.classes) if self.known is None else self.known])

    def known_on(self, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """On a grid that `matrix` leads to the scan's. Beyond the scan lies known background."""
        if self.known is None:
            return np.ones(shape, bool)
        return resample((~self.known).astype(np.uint8), matrix, shape, nearest=True) == 0

    def taught_on(self, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The classes on such a grid, with UNKNOWN for the guesses."""
        classes = resample_classes(self.classes, matrix, shape).astype(self.classes.dtype)
        return classes if self.known is None else np.where(self.known_on(matrix, shape), classes, np.int16(UNKNOWN))
