"""A scan with the classes that a person gave it, of which some may be missing."""

from dataclasses import dataclass

import numpy as np

from data_util.datasets.case import Case
from data_util.errors import InputError
from data_util.formats.label_maps import read_labelled
from data_util.geometry.resample import resample, resample_classes
from data_util.labels.sparse import filled_in, known_voxels
from data_util.labels.table import LabelTable
from data_util.volume import Volume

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

    def known_on(self, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """On a grid that `matrix` leads to the scan's. Beyond the scan lies known background."""
        if self.known is None:
            return np.ones(shape, bool)
        return resample((~self.known).astype(np.uint8), matrix, shape, nearest=True) == 0

    def taught_on(self, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The classes on such a grid, with UNKNOWN for the guesses."""
        classes = resample_classes(self.classes, matrix, shape).astype(self.classes.dtype)
        return classes if self.known is None else np.where(self.known_on(matrix, shape), classes, np.int16(UNKNOWN))
