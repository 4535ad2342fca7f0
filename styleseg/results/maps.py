"""Measure the structures on other maps of the same patients, such as PET, each on its own grid."""

from pathlib import Path

import numpy as np

from data_util.errors import Guess, InputError, noted, warn
from data_util.formats.fourth_axis import other_than_time
from data_util.formats.reading import read_map
from data_util.geometry.resample import resample
from data_util.labels.regions import Regions
from data_util.labels.table import LabelTable
from data_util.volume import Volume, joined, split
from styleseg.inference.signals import sizes
from styleseg.results.measurements import measured
from styleseg.study.model import Row

LEAST_MEASURED = 0.95  # of a structure, under which its row is flagged


def _shares(
    has_value: np.ndarray, to_map: np.ndarray, classes: np.ndarray, table: LabelTable, regions: Regions
) -> np.ndarray:
    """The share of each structure, and of each region, for which the map has a value. NaN if it was not found."""
    seen = resample(has_value.view(np.uint8), to_map, classes.shape, nearest=True) > 0
    members = np.array([*np.eye(len(table) - 1), *(np.isin(table.ids[1:], ids) for ids in regions.values())])
    covered, whole = (members @ sizes(one, len(table)) for one in (classes[seen], classes))
    return np.divide(covered, whole, out=np.full(len(whole), np.nan), where=whole > 0)


def measured_on(
    path: str, scan: Volume, classes: np.ndarray, table: LabelTable, regions: Regions, orientation: str | None
) -> list[Row]:
    """Each of the map's voxels that has a value counts for the structure at its centre, by the two headers."""
    with noted() as warnings:
        other = read_map(Path(path), orientation)
    if scan.is_series and len(other.frames) != len(scan.frames):
        raise InputError(f"{path} does not have the {len(scan.frames)} frames of {scan.source}. Give one that does.")
    to_scan = np.linalg.inv(scan.affine) @ other.affine
    moved, shares = [], []
    for index, frame in enumerate(other.frames):
        own, has_value = split(classes)[index if scan.is_series else 0], np.isfinite(frame.data)
        moved.append(resample(own, to_scan, frame.data.shape, nearest=True) * has_value)
        shares += _shares(has_value, np.linalg.inv(to_scan), own, table, regions).tolist()
    if classes.any() and not np.nansum(shares):
        raise InputError(f"by their headers, {path} lies outside the labels of {scan.source}. Register the two.")
    guesses = [f"for this map, {one.note}" for one in warnings if isinstance(one, Guess)]
    guesses += [f"the frames of this map are different {kind}"] if (kind := other_than_time(other)) else []
    rows = measured(other, joined(moved, other), table, regions)
    for row, share in zip(rows, shares, strict=True):
        partial = [f"the map covers only {share:.0%} of this structure"] if share < LEAST_MEASURED else []
        row |= {"measured_share": share, "is_cut": False, "unit": other.unit, "notes": [*guesses, *partial]}
    if any(share < LEAST_MEASURED for share in shares):
        warn(f"{path} covers only a part of the labels of {scan.source}. See measured_share in maps.csv.")
    return rows
