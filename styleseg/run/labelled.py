"""A scan with the classes that a person gave it, of which some may be missing."""

from dataclasses import dataclass, field

import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.loading import read_case, read_labelled_case
from data_util.errors import InputError, warn
from data_util.geometry.resample import resample, resample_classes
from data_util.labels.sparse import filled_in, known_voxels
from data_util.labels.table import LabelTable
from data_util.volume import Volume
from styleseg.run.folder import Run
from styleseg.run.record import CorrectionSource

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
        return cls.of(*read_labelled_case(case, orientation), table)

    @classmethod
    def atlas(cls, run: Run, index: int) -> "Labelled":
        """One of a run's atlases, or of its corrected scans. Without its files, the first is the run's scaled copy."""
        case = run.split.atlases[index]
        if index == 0 and not run.has_atlas_files:
            scan = Volume.from_stored(run.space.atlas.data, run.space.atlas.affine, case.name)
            known = np.array(run.array("reference_known")) if run.has_array("reference_known") else None
            return cls(scan, np.array(run.array("reference_classes")), known)
        return cls.read(case, run.table, run.record.orientation) if case.labels else Corrected.of(run, index).labelled

    def known_on(self, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """On a grid that `matrix` leads to the scan's. Beyond the scan lies known background."""
        if self.known is None:
            return np.ones(shape, bool)
        return resample((~self.known).astype(np.uint8), matrix, shape, nearest=True) == 0

    def taught_on(self, matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The classes on such a grid, with UNKNOWN for the guesses."""
        classes = resample_classes(self.classes, matrix, shape).astype(self.classes.dtype)
        return classes if self.known is None else np.where(self.known_on(matrix, shape), classes, np.int16(UNKNOWN))


@dataclass(frozen=True)
class Corrected:
    """A scan's correction, as a run keeps it. `files` has the hash and the ids of each file that it came from."""

    labelled: Labelled
    orientation: str | None
    files: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(cls, run: Run, index: int) -> "Corrected":
        """That of the run's atlas `index`."""
        case = run.split.atlases[index]
        source = run.record.corrections.get(case.key, CorrectionSource(run.record.orientation, {}))
        scan, (classes, known) = read_case(case, source.orientation), np.array(run.array(f"corrected-{index}"))
        if classes.shape != scan.data.shape:
            raise InputError(f"{case.image} has changed since {run.folder} trained on its correction. Restore it.")
        files = {
            name: (hashed, run.array(f"saved-{index}-{at}")) for at, (name, hashed) in enumerate(source.files.items())
        }
        return cls(Labelled(scan, classes, None if known.all() else known > 0), source.orientation, files)

    @classmethod
    def all_of(cls, run: Run) -> dict[Case, "Corrected"]:
        """Those whose scans are still there."""
        found = {}
        for case in run.split.corrected:
            if case.image.exists() and run.record.hashes.get(str(case.image)) == file_hash(case.image):
                found[case] = cls.of(run, run.split.atlases.index(case))
            else:
                warn(f"{case.image} is gone or has changed, so its correction in {run.folder} is not used.")
        return found

    @property
    def source(self) -> CorrectionSource:
        return CorrectionSource(self.orientation, {name: hashed for name, (hashed, _) in self.files.items()})

    def arrays(self, index: int) -> dict[str, np.ndarray]:
        classes, known = self.labelled.classes, self.labelled.known
        arrays = {f"corrected-{index}": np.stack([classes, np.ones_like(classes) if known is None else known])}
        for at, (_, ids) in enumerate(self.files.values()):
            arrays[f"saved-{index}-{at}"] = ids.astype(np.min_scalar_type(ids.max()))
        return arrays
