"""Measure label maps that StyleSeg did not make. They have no record, so each command reads them again."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from data_util.console import tracked
from data_util.datasets.case import Case
from data_util.datasets.discover import bare_name, find_label_maps, find_scans, owner_of
from data_util.datasets.participants import Joined
from data_util.datasets.subjects import subject_and_session
from data_util.errors import Guess, InputError, noted, some, warn, within_memory
from data_util.formats.label_maps import image_files, read_labels
from data_util.formats.reading import read_series
from data_util.formats.table import split_name
from data_util.labels.matching import matched, name_key
from data_util.labels.merge import Merge
from data_util.labels.regions import TOTALS, Regions, read_regions, with_totals
from data_util.labels.table import LabelTable
from data_util.volume import Segment, Volume
from styleseg.analysis.design import Member
from styleseg.results.measurements import measured
from styleseg.results.tables import Table, cut_note, largest_volumes, measurements_table, with_participants
from styleseg.scoring.summary import Row, grouped


@dataclass(frozen=True)
class Given:
    """Each case has its `labels`. Its `image` is its scan or, if there is none, its labels too."""

    cases: list[Case]
    table: LabelTable
    regions: Regions
    orientation: str | None

    def read(self, case: Case) -> tuple[Volume, np.ndarray]:
        """The scan and its classes. Without a scan, every voxel is NaN."""
        scan, labels = _read(case, self.orientation)
        with noted(quiet=True):  # Listing the structures has given these warnings.
            return scan, self.table.classes_of(labels)


def _read(case: Case, orientation: str | None) -> tuple[Volume, Volume]:
    with within_memory(case.labels):
        if case.image != case.labels:
            return (scan := read_series(case.image, orientation)), read_labels(case.labels, orientation, scan)
        labels = read_labels(case.labels, orientation)
        return replace(labels, data=np.broadcast_to(np.float32(np.nan), labels.data.shape)), labels


def _mask_folders(place: Path) -> list[str]:
    """The subfolders that each hold one scan's masks, under the same file names as another's."""
    listed = (
        {one.name: {file.name for file in image_files(one)} for one in place.iterdir() if one.is_dir()}
        if place.is_dir()
        else {}
    )
    several = {name: files for name, files in listed.items() if len(files) > 1}
    return [
        name
        for name, files in several.items()
        if any(files & others for other, others in several.items() if other != name)
    ]


def _cases(labels: Path, scans: Path | None) -> list[Case]:
    images = {case.name: case.image for case in find_scans([scans])} if scans else {}
    maps, cases = find_label_maps(labels, images or _mask_folders(labels)), list[Case]()
    for found in maps:
        name = (
            next(iter(images))
            if len(maps) == len(images) == 1
            else owner_of(found.name, images)
            if scans
            else found.name
        )
        if name is None or name in [case.name for case in cases]:
            raise InputError(
                f"{found.image} has no scan of its own in {scans}. Name it after its scan, or move it away."
            )
        cases.append(Case(name, images.get(name, found.image), found.image))
    if lacking := [name for name in images if name not in [case.name for case in cases]]:
        warn(f"the scans {some(lacking)} have no label map in {labels}.")
    short = [replace(case, name=bare_name(split_name(Path(case.name))[0])) for case in cases]
    return cases if scans or len({case.name for case in short}) < len(cases) else short


def _table(cases: Sequence[Case], named: Sequence[Segment], orientation: str | None) -> LabelTable:
    """Every structure of any label map. Programs number a structure differently in each file, so names come first."""
    names, ids = {one.id: one.name for one in named if one.name}, set[int]()
    shades = {one.id: one.colour for one in named if one.colour}
    for case in tracked("listing the structures", cases, len(cases), len(cases) > 1):
        labels = _read(case, orientation)[1]
        known = {name_key(name) for name in names.values()}
        for one in (
            one
            for one in labels.segments
            if name_key(one.name) and name_key(one.name) not in known and not (named and one.id in names)
        ):
            id_ = one.id if one.id not in names else max([*names, *ids, *(other.id for other in labels.segments)]) + 1
            names[id_], shades = one.name, shades | ({id_: one.colour} if one.colour else {})
        ids |= set(np.unique(matched(labels, names)[0]).tolist())
    if not ids - {0}:
        raise InputError(
            f"{some([case.labels for case in cases])}: no voxel is labelled. Give the finished label maps."
        )
    return replace(LabelTable.of(ids, names, Merge()), shades=shades)


def regions_from(sources: Sequence[str], table: LabelTable) -> Regions:
    regions: Regions = {}
    for source in (one for one in sources if one not in TOTALS):
        regions |= read_regions(Path(source), table.names_by_id)
    return with_totals(regions, sources, table.names_by_id, table.pairs)


def open_given(
    labels: Path, scans: Path | None, named: Sequence[Segment], regions: Sequence[str], orientation: str | None
) -> Given:
    table = _table(cases := _cases(labels, scans), named, orientation)
    return Given(cases, table, regions_from(regions, table), orientation)


def measure_all(given: Given) -> dict[str, list[Row]]:
    """The rows of measurements.csv, by scan."""
    found = {}
    for case in tracked("measuring", given.cases, len(given.cases)):
        with noted(quiet=True) as warnings:
            rows = measured(*given.read(case), given.table, given.regions)
        guesses = list(dict.fromkeys(one.note for one in warnings if isinstance(one, Guess)))
        whose = dict(zip(("scan", "subject", "session"), (case.name, *subject_and_session(case.image)), strict=True))
        found[case.name] = [row | whose | {"notes": "; ".join([*guesses, *cut_note([row])])} for row in rows]
    return found


def members_of(given: Given, rows: Mapping[str, Sequence[Row]]) -> list[Member]:
    return [Member(case.name, case.image, largest_volumes(rows[case.name])) for case in given.cases]


def tables_of(rows: Mapping[str, Sequence[Row]], joined: Joined | None) -> dict[str, Table]:
    """By file name."""
    frames = [own for scan in rows.values() for own in grouped(scan, "frame").values()]
    last = ["frame"] * any(own[0]["frame"] for own in frames)
    volumes: Table = [["scan", *(row["structure"] for row in frames[0]), *last]]
    volumes += [[own[0]["scan"], *(row["volume_mm3"] for row in own), *(own[0][key] for key in last)] for own in frames]
    tables = {"measurements.csv": measurements_table([row for own in frames for row in own]), "volumes.csv": volumes}
    return {name: with_participants(table, joined) for name, table in tables.items()}
