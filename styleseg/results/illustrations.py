"""Choose what a figure shows: the scan, its structures and any true labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from data_util.datasets.discover import find_label_maps, is_one_set, owner_of
from data_util.errors import InputError, suggestion
from data_util.formats.label_maps import read_labels
from data_util.labels.regions import Regions
from data_util.labels.table import LabelTable
from data_util.volume import Volume, split
from styleseg.analysis.groups import Answer
from styleseg.figures import GROUPS, OVERLAY, SURFACES
from styleseg.figures.saving import PaperFigure
from styleseg.figures.slices import slices_figure
from styleseg.figures.surfaces import surfaces_figure
from styleseg.figures.volumes import volumes_figure
from styleseg.results.comparison import answer_of
from styleseg.study.open_scan import opened
from styleseg.study.snapshot import Snapshot


@dataclass(frozen=True)
class Shown:
    """A scan with its `classes`, which `table` names. It may be a series."""

    name: str
    scan: Volume
    classes: np.ndarray
    table: LabelTable
    regions: Regions
    orientation: str | None = None


def _among(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    known = {name.casefold(): name for name in names}
    if unknown := next((one for one in wanted if one.casefold() not in known), None):
        raise InputError(f"--structures {unknown} is not a structure or a region. {suggestion(unknown, names)}")
    return [known[one.casefold()] for one in wanted]


def shown_in(now: Snapshot, name: str | None) -> Shown:
    """By default the scan of median quality, so that the figure is typical and not the best."""
    scans = {scan.name: scan for scan in sorted(now.counted, key=lambda scan: scan.prediction.worst["quality"])}
    if not scans:
        raise InputError(f"{now.study.folder} has no segmented scan. Segment the scans first.")
    if name is not None and name not in scans:
        raise InputError(f"{now.study.folder} has no counted scan named {name}. {suggestion(name, scans)}")
    record = scans[name or list(scans)[len(scans) // 2]]
    with opened(now.study, record.identity) as scan:
        classes = scan.table.unmerged().to_classes(scan.labels)
        return Shown(record.name, scan.volume, classes, scan.table, scan.regions, record.prediction.orientation)


def _true_classes(shown: Shown, truth: Path) -> np.ndarray:
    if truth.is_dir() and not (is_one_set(truth, shown.name) and len(find_label_maps(truth)) == 1):
        own = [one.image for one in find_label_maps(truth, [shown.name]) if owner_of(one.name, [shown.name])]
        if len(own) != 1:
            raise InputError(
                f"{truth} has no label map of its own for {shown.name}. Choose a scan that has one with --scan."
            )
        (truth,) = own
    return shown.table.classes_of(read_labels(truth, shown.orientation, shown.scan))


def of_a_scan(shown: Shown, kind: str, structures: Sequence[str] = (), truth: Path | None = None) -> PaperFigure:
    """Of a series, the frame in which the structures are largest; in the truth, if there is one."""
    table, maps = shown.table, {"Segmented": shown.classes}
    maps |= {"True": _true_classes(shown, truth)} if truth and kind != SURFACES else {}
    members = {name: [id_] for id_, name in table.names_by_id.items()} | shown.regions
    ids = {id_ for name in _among(structures, list(members)) for id_ in members[name]} or set(table.ids)
    kept = np.array([index * (id_ in ids) for index, id_ in enumerate(table.ids)], table.dtype)
    frame = int(np.argmax([np.count_nonzero(one) for one in split(list(maps.values())[-1])]))
    maps = {title: kept[split(one)[frame]] for title, one in maps.items()}
    scan = replace(shown.scan, further=()).frame(frame)
    if not any(one.any() for one in maps.values()):
        raise InputError(f"{shown.name} has none of the structures to draw. Choose another scan with --scan.")
    if kind == SURFACES:
        return surfaces_figure(maps["Segmented"], scan.affine, table.segments)
    return slices_figure(scan, maps, table.segments, overlay=kind == OVERLAY)


def of_groups(answer: Answer, structures: Sequence[str] = ()) -> PaperFigure:
    return volumes_figure(answer, _among(structures, list(dict.fromkeys(row["structure"] for row in answer.rows))))


def of_a_study(
    now: Snapshot, kind: str, scan: str | None = None, structures: Sequence[str] = (), truth: Path | None = None
) -> tuple[str, PaperFigure]:
    """With a name for its file."""
    if kind != GROUPS:
        shown = shown_in(now, scan)
        return f"{shown.name}-{kind}", of_a_scan(shown, kind, structures, truth)
    answer, problems = answer_of(now)
    if answer is None:
        raise InputError(
            *problems or [f"no groups have been compared in {now.study.folder}. Run styleseg compare first."]
        )
    return kind, of_groups(answer, structures)
