"""Change one scan's result in place, as a reviewer does: its voxels, or its mark."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.errors import InputError, noted
from data_util.files.atomic import replacing
from data_util.formats.label_maps import read_labels
from data_util.volume import Volume
from styleseg.results.corrections import Corrections
from styleseg.results.filing import Filing
from styleseg.results.outputs import RIGHT, Outputs
from styleseg.results.tables import write_tables
from styleseg.results.vouched import Correction
from styleseg.run.folder import Run


class Editing:
    """Of the result for `case` in `folder`. The caller holds the scan's lock."""

    def __init__(self, run: Run, folder: Path, case: Case, scan: Volume) -> None:
        self.run, self.case, self.scan, self.outputs = run, case, scan, Outputs(folder)
        record, self.path = self.outputs.record(case.name), self.outputs.path(case.name)
        if record is None or not self.path.exists():
            raise InputError(f"{folder} has no label map of {case.name}. Segment the scans again.")
        self.record, self._vouched = record, self.outputs.vouched(case.name)
        self._corrections = Corrections(folder, run.table, [case.name], [case.image])

    def _files(self) -> dict[Path, str]:
        return self._corrections.files(self.case.name, self.record.others)

    def version(self) -> str:
        """Changes whenever any program saves labels of this scan."""
        return "".join(sorted({file_hash(self.path), *self._files().values()}))

    def _read(self, path: Path) -> np.ndarray:
        with noted(quiet=True):
            return read_labels(path, self.record.origin.orientation, self.scan).data

    def _correction(self) -> Correction | None:
        name, orientation = self.case.name, self.record.origin.orientation
        return self._corrections.read(name, self.scan, orientation, passing_over=self.record.others).correction

    def _predicted(self) -> np.ndarray:
        original = self.outputs.original(self.case.name)
        return self._read(original if original.exists() else self.path)

    def _with(self, correction: Correction | None) -> np.ndarray:
        return self._predicted() if correction is None else correction.over(self._predicted())

    def ids(self) -> np.ndarray:
        """The prediction with every correction in its place, in RAS order."""
        return self._with(self._correction())

    def previous_ids(self) -> np.ndarray:
        return self._read(self.outputs.previous(self.case.name))

    def save(self, ids: np.ndarray, over_others: bool) -> None:
        """Edits in other files are recorded first, as `ids` has them; or set aside, if it is saved `over_others`."""
        seen = Correction.load(self._vouched, self.scan).seen.values() if self._vouched.exists() else ()
        unseen = [path for path, hashed in self._files().items() if hashed not in {one.hash for one in seen}]
        if over_others:
            for path in unseen:
                self.outputs.set_aside(self.case.name, path)
        elif set(unseen) - {self.path} and (correction := self._correction()):
            correction.save(self._vouched, self.scan)
        original = self.outputs.original(self.case.name)
        is_undone = original.exists() and not self._vouched.exists() and np.array_equal(ids, self._read(original))
        with replacing(self.path) as temporary:
            shutil.copyfile(original, temporary) if is_undone else nib.save(self.scan.as_image(ids), temporary)

    def mark(self, mark: str) -> None:
        """A scan that is RIGHT is a correction throughout. Taking that mark back leaves the slices that were mended."""
        name, before = self.case.name, self.outputs.before_mark(self.case.name)
        was_right = self.outputs.mark(name) == RIGHT
        if mark == RIGHT and not was_right:
            if correction := self._correction():
                correction.save(before, self.scan)
            ids, seen = self._with(correction), correction.seen if correction else {}
            Correction(ids.astype(np.int32), seen).save(self._vouched, self.scan)
        elif was_right and mark != RIGHT:
            os.replace(before, self._vouched) if before.exists() else self._vouched.unlink(missing_ok=True)
        self.outputs.set_mark(name, mark)
        with noted(quiet=True):
            Filing(self.run, self._corrections, overwrite=False).is_done(self.case, self.record.origin, ())
        with self.outputs.lock():
            write_tables(self.outputs)
