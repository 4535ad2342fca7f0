"""Measure the structures on other maps of the same patients, such as PET, each on its own grid."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.subjects import subject_and_session
from data_util.errors import InputError, some, warn
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_whole
from data_util.geometry.resample import resample
from data_util.labels.table import LabelTable
from data_util.volume import Volume, joined, split
from styleseg.results.measurements import measured
from styleseg.results.outputs import Outputs, ScanRecord
from styleseg.scoring.summary import Row

LEAST_INSIDE = 0.95  # of the labelled voxels, in a map's field of view


def _patient(name: str) -> str:
    """Without a last word that could name a contrast, as a number or a single letter could not."""
    return re.sub(r"[-_. ]+[A-Za-z][A-Za-z0-9]+$", "", name)


def _owners(other: Case, records: Sequence[ScanRecord]) -> list[ScanRecord]:
    subject = subject_and_session(other.image)
    rules: list[Callable[[ScanRecord], bool]] = [
        lambda record: record.name == other.name,
        lambda record: bool(subject[0]) and subject_and_session(Path(record.source)) == subject,
        lambda record: record.name == _patient(other.name),
        lambda record: not subject[0] and _patient(record.name) == _patient(other.name),
    ]
    return next(filter(None, ([record for record in records if rule(record)] for rule in rules)), [])


def _on_its_grid(other: Volume, scan: Volume, classes: np.ndarray) -> np.ndarray:
    """Each of the map's voxels has the class that lies at its centre, by the two headers."""
    if scan.is_series and len(other.frames) != len(scan.frames):
        raise InputError(
            f"{other.source} does not have the {len(scan.frames)} frames of {scan.source}. Give one that does."
        )
    to_scan, shape = np.linalg.inv(scan.affine) @ other.affine, other.data.shape[:3]
    seen = resample(np.ones(shape, np.uint8), np.linalg.inv(to_scan), scan.data.shape[:3], nearest=True)
    labelled = split(classes)[0] > 0
    if labelled.any() and (inside := seen[labelled].mean()) < LEAST_INSIDE:
        if not inside:
            raise InputError(
                f"by their headers, {other.source} lies outside the labels of {scan.source}. Register the two."
            )
        warn(f"{other.source} covers only {inside:.0%} of the labels of {scan.source}. The rest is not measured.")
    moved = [resample(one, to_scan, shape, nearest=True) for one in split(classes)]
    return joined(moved if scan.is_series else moved * len(other.frames), other)


def measured_on(path: str, scan: Volume, classes: np.ndarray, table: LabelTable, orientation: str | None) -> list[Row]:
    other = read_whole(Path(path), orientation)
    return measured(other, _on_its_grid(other, scan, classes), table)


def add_maps(maps: Sequence[Case], outputs: Outputs, table: LabelTable, names: Sequence[str]) -> list[str]:
    """Put each map's measurements into its scan's record, if that is among the `names`. Gives the problems."""
    records, problems = list(outputs.records() if maps else ()), []
    for other in maps:
        owners = _owners(other, records)
        if len(owners) != 1:
            whose = f"could be of {some([one.name for one in owners])}" if owners else "has the name of no scan"
            problems.append(
                f"the map {other.image} {whose}. Name it after its scan, as in p1_pet.nii.gz for p1.nii.gz."
            )
        elif (name := owners[0].name) in names:
            with outputs.scan_lock(name):
                record, orientation = outputs.record(name) or owners[0], owners[0].origin.orientation
                try:
                    labels = replace(read_labels(outputs.path(name), orientation), source=record.source)
                    rows = measured_on(str(other.image), labels, table.to_classes(labels.data), table, orientation)
                except InputError as error:
                    problems += error.problems
                else:
                    outputs.update(replace(record, maps=record.maps | {str(other.image): rows}))
    return problems
