"""Put one scan's result into its folder, with whatever a person has vouched for in its place."""

import functools
import hashlib
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.loading import read_case
from data_util.errors import InputError, noted, some, warn
from data_util.files.atomic import replacing
from data_util.formats.label_maps import read_labels
from data_util.pictures import Zoomed, save_picture
from data_util.volume import Volume, split
from styleseg.inference.signals import agreement
from styleseg.results.corrections import Corrections, Reading
from styleseg.results.extras import label_writer
from styleseg.results.maps import measured_on
from styleseg.results.measurements import measured
from styleseg.results.outputs import LABEL_MAP, MESHES, RIGHT, WAY_OUT, Origin, ScanRecord, Writer
from styleseg.results.stamp import stamped
from styleseg.results.vouched import Correction
from styleseg.run.folder import Run


class UnusableCorrection(InputError):
    """A file of the user's cannot be read as a correction, so its scan has no volumes that could be believed."""


def _digest(ids: np.ndarray) -> str:
    return hashlib.sha256(ids.astype(np.int32, order="C").data).hexdigest()[:24]


class Filing:
    """With `overwrite`, corrections are set aside. The caller holds the scan's lock."""

    def __init__(self, run: Run, corrections: Corrections, overwrite: bool) -> None:
        self.run, self.corrections, self.outputs, self.overwrite = run, corrections, corrections.outputs, overwrite
        self._table = run.table.unmerged()

    def _read(self, case: Case, origin: Origin, predict: Callable[[], np.ndarray] | None = None) -> Reading:
        """The scan's correction, which is recorded before anything that it was made from can be replaced."""
        record = self.outputs.record(case.name)
        if record is None or self.overwrite or not self.corrections.has_any(case.name, record.others):
            return Reading(None, {})
        is_alike = record.origin.scan == origin.scan and list(record.volumes) == list(self._table.names[1:])
        if not is_alike and record.origin != origin:
            raise InputError(f"{self.outputs.path(case.name)} was edited, on another scan or other labels. {WAY_OUT}")
        orientation = record.origin.orientation
        scan = read_case(case, orientation)
        try:
            reading = self.corrections.read(case.name, scan, orientation, predict, passing_over=record.others)
        except InputError as error:
            raise UnusableCorrection(*error.problems) from error
        if reading.correction is not None:
            reading.correction.save(self.outputs.vouched(case.name), scan)
        return reading

    def is_done(self, case: Case, origin: Origin, extras: Sequence[str]) -> bool:
        """Whether the scan needs no predicting. If so, its row and its pictures follow its correction."""
        if self.overwrite:
            return False
        is_done, record = self.outputs.is_done(case, origin, extras), self.outputs.record(case.name)
        if record is None:
            return False
        if record.origin == origin and not self.outputs.versions(case.name) and self.corrections.has_any(case.name):
            return False  # Only the prediction can show what was changed.
        with noted() as warnings:
            correction = self._read(case, origin).correction
        path = self.outputs.path(case.name)
        if not is_done:
            if correction is not None and record.origin.route != origin.route and record.origin.run == origin.run:
                raise InputError(f"{path} was edited, and came from another route of this run. {WAY_OUT}")
            if record.origin != origin and record.origin.run not in (one.id for one in self.run.record.ancestry):
                if correction is not None and correction.known.all():
                    raise InputError(f"{path} was edited throughout, and came from another run. {WAY_OUT}")
                warn(f"{path} came from another run, route or version of its scan, and is made again.")
            return False
        if correction is not None or record.corrected or not record.measurements:
            scan = read_case(case, origin.orientation)
            with noted(quiet=True):
                held = read_labels(path, origin.orientation, scan).data
                original = self.outputs.original(case.name)
                ids = read_labels(original, origin.orientation, scan).data if original.exists() else held
            ids = ids if correction is None else correction.over(ids)
            if not np.array_equal(held, ids):  # The correction lies in another file.
                return False
            if record.meshed and record.meshed != _digest(ids):
                return False
            record = replace(record, warnings=list(dict.fromkeys([*record.warnings, *warnings])))
            self.outputs.update(self._described(record, scan, self._table.to_classes(ids), correction))
        elif self.outputs.failure(case.name):
            self.outputs.update(record)
        return True

    def _described(
        self, record: ScanRecord, scan: Volume, classes: np.ndarray, correction: Correction | None
    ) -> ScanRecord:
        """With the measurements of `classes`, whose pictures for the report are drawn: of a series, at its largest."""
        table, corrected = self._table, correction.extent if correction else ""
        if correction and correction.seen:
            files = some([self.outputs.folder / file for file in correction.seen])
            warn(f"{files} was edited after we wrote it, and is kept as the correction of {record.name}: {corrected}.")
        rows, largest = (
            measured(scan, classes, table),
            int(np.argmax([np.count_nonzero(one) for one in split(classes)])),
        )
        volumes = {row["structure"]: row["volume_mm3"] for row in rows if row["frame"] in (None, largest + 1)}
        shown = split(classes)[largest]
        zoomed, colours = Zoomed(scan.frame(largest), shown), table.colours()
        shades, lines, numbers = zoomed.stack(colours)
        for kind, picture in (("jpg", zoomed.three_planes(shown, colours)), ("stack.jpg", shades), ("png", lines)):
            save_picture(picture, self.outputs.picture(record.name, kind))
        maps = {}
        for path in record.maps:
            try:
                maps[path] = measured_on(path, scan, classes, table, record.origin.orientation)
            except InputError as error:
                warn(f"a map of {record.name} is no longer measured: {error}")
        return replace(record, volumes=volumes, measurements=rows, maps=maps, slices=numbers, corrected=corrected)

    def _kept(self, earlier: ScanRecord | None, origin: Origin, scan: Volume, predicted: np.ndarray) -> float | None:
        """How far a run keeps the prediction of the one that it went on from, of which a copy is put by."""
        if earlier is None or earlier.origin.scan != origin.scan or not self.outputs.original(earlier.name).exists():
            return None
        if earlier.origin.run not in (one.id for one in self.run.record.ancestry):
            return earlier.kept if earlier.origin == origin else None
        with replacing(self.outputs.previous(earlier.name)) as copy, noted(quiet=True):
            shutil.copyfile(self.outputs.original(earlier.name), copy)
            before = read_labels(copy, origin.orientation, scan).data
        return agreement(self._table.to_classes(before), self._table.to_classes(predicted), len(self._table))

    def write(
        self,
        case: Case,
        record: ScanRecord,
        scan: Volume,
        classes: np.ndarray,
        images: Mapping[str, nib.Nifti1Image],
        extras: Sequence[str],
    ) -> list[str]:
        """`classes` are the prediction's. Gives the problem of each extra that could not be written."""
        name, origin, earlier = case.name, record.origin, self.outputs.record(case.name)
        if not self.overwrite:
            self.outputs.is_done(case, origin, extras)  # Another predict may have taken the name since.
        predicted = ids = self._table.to_ids(classes)
        with noted() as warnings:
            reading = self._read(case, origin, (lambda: predicted) if earlier and earlier.origin == origin else None)
        correction, leave, original = None, [], None
        label_map = stamped(scan.as_image(predicted))
        if reading.correction is not None:
            correction = Correction.load(self.outputs.vouched(name), scan)  # Under today's orientation
            ids = correction.over(predicted).astype(predicted.dtype)
            classes, original = self._table.to_classes(ids), functools.partial(nib.save, label_map)
            label_map = scan.as_image(ids)
            saved = {self.outputs.folder / file: seen for file, seen in correction.seen.items()}
            leave = [
                path
                for path, seen in saved.items()
                if seen.hash == reading.files.get(path) and np.array_equal(seen.ids, ids)
            ]
        if self.overwrite and self.outputs.vouched(name).exists():
            self.outputs.set_aside(name, self.outputs.vouched(name))
        if self.overwrite and self.outputs.mark(name) == RIGHT:
            self.outputs.set_mark(name, "")
            self.outputs.before_mark(name).unlink(missing_ok=True)
        others = earlier.others if earlier and not self.overwrite else [*map(file_hash, self.corrections.beside(name))]
        record = replace(
            record,
            warnings=[*record.warnings, *warnings],
            others=others,
            kept=self._kept(earlier, origin, scan, predicted),
        )
        is_the_same_scan = earlier is not None and earlier.source == record.source
        if earlier and earlier.meshed and earlier.origin == origin:  # They follow a correction, asked for or not.
            extras = list(dict.fromkeys([*extras, MESHES]))
        is_meshed = MESHES in extras and not scan.is_series
        record = replace(
            record, maps=earlier.maps if earlier and is_the_same_scan else {}, meshed=_digest(ids) if is_meshed else ""
        )
        record = self._described(record, scan, classes, correction)
        writers: dict[str, Writer] = {
            output: functools.partial(nib.save, image) for output, image in {LABEL_MAP: label_map, **images}.items()
        }
        problems: list[str] = []
        with tempfile.TemporaryDirectory() as folder:
            for extra in extras:
                try:
                    writers |= label_writer(extra, self.run, scan, ids, Path(folder))
                except InputError as error:  # The label map is still worth having.
                    problems += error.problems
            self.outputs.write(record, writers, original, None if self.overwrite else reading.files, leave)
        return problems
