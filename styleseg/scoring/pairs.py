"""Pair predicted label maps with true ones, and score each pair."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from data_util.console import tracked
from data_util.datasets.discover import bare_name, find_label_maps, is_one_set
from data_util.datasets.subjects import subject_and_session
from data_util.errors import InputError, some, warn
from data_util.formats.label_maps import read_both
from data_util.formats.table import split_name
from data_util.labels.faults import check_interpolation
from data_util.labels.matching import matched
from data_util.labels.regions import Regions, region_id
from data_util.labels.sparse import ignore_id, known_voxels
from data_util.labels.table import LabelTable
from data_util.volume import split
from styleseg.runtime.ahead import ahead
from styleseg.scoring.metrics import Score, score, usual_tolerance
from styleseg.scoring.summary import FURTHER, Row, without_regions


@dataclass(frozen=True)
class Pair:
    name: str
    predicted: Path
    true: Path
    scan: Path | None = None

    @property
    def subject(self) -> str:
        """If the dataset's layout names no subject, each scan counts as a separate subject."""
        return subject_and_session(self.scan or self.true)[0] or self.name


def pair_folders(predictions: Path, labels: Path) -> list[Pair]:
    """By name or, failing that, by name without an ending such as _seg. Every true map needs its prediction."""
    if predictions.is_file() and (labels.is_file() or is_one_set(labels, split_name(predictions)[0])):
        return [Pair(split_name(predictions)[0], predictions, labels)]
    ours = find_label_maps(predictions)
    truths = find_label_maps(labels, [case.name for case in ours])
    if not {bare_name(case.name) for case in ours} & {bare_name(case.name) for case in truths}:
        ours = find_label_maps(predictions, [case.name for case in truths])  # They may be folders of masks.
    exact = {case.name: case for case in ours}
    loose: dict[str, list] = {}
    for case in ours:
        loose.setdefault(bare_name(case.name), []).append(case)
    pairs: dict[str, Pair] = {}
    problems = []
    for truth in truths:
        matches = [exact[truth.name]] if truth.name in exact else loose.get(bare_name(truth.name), [])
        if len(matches) == 1 and matches[0].name not in pairs:
            pairs[matches[0].name] = Pair(matches[0].name, matches[0].image, truth.image)
        else:
            problems.append(
                f"{truth.image} has no prediction of its own in {predictions}. Predict its scan, give the prediction "
                "the same name as this label map, or move this label map out of the folder."
            )
    if problems:
        raise InputError(*problems)
    if len(ours) > len(pairs):
        warn(f"{len(ours) - len(pairs)} predictions in {predictions} have no true labels, and are not scored.")
    return list(pairs.values())


def _score_pair(
    pair: Pair,
    names: Mapping[int, str],
    table: LabelTable,
    orientation: str | None,
    voxel_mm: np.ndarray | None,
    tolerance: float | None,
    regions: Regions,
) -> list[Row]:
    predicted, true = read_both(pair.predicted, pair.true, orientation)
    check_interpolation(true)
    ours, our_segments = matched(table.with_present_names(predicted), names)
    names = {segment.id: segment.name for segment in our_segments} | dict(names)
    drawn, their_segments = matched(
        true if table.merge.ids else table.with_present_names(true), table.drawn if table.merge.ids else names
    )
    if not table.merge.ids:
        names = {segment.id: segment.name for segment in their_segments} | names
    ignore = table.ignore or ignore_id(names)
    spacing, rows = (true.spacing / (1 if voxel_mm is None else voxel_mm)).tolist(), []
    tolerance = usual_tolerance(spacing) if tolerance is None else tolerance
    for frame, (found, labels) in enumerate(zip(split(ours), split(drawn), strict=True), start=1):
        if true.is_series and drawn.any() and not labels.any():  # Nobody has labelled this frame.
            continue
        theirs = table.merge(labels)
        if (known := known_voxels(labels, ignore, true.source)) is not None:
            found, theirs = found * known, theirs * known
        scores: list[tuple[int | str, str, Score]] = [
            (one.id, names.get(one.id) or f"label {one.id}", one) for one in score(found, theirs, spacing, tolerance)
        ]
        for name, ids in regions.items():
            masks = (np.isin(one, ids).view(np.uint8) for one in (found, theirs))
            scores += [(region_id(ids), name, one) for one in score(next(masks), next(masks), spacing, tolerance)]
        for id_, name, one in scores:
            row = {"scan": pair.name, "structure": name, **asdict(one), "id": id_}
            further = {key: row.pop(key) for key in FURTHER}  # Programs may count on the other columns' places.
            # Part of a scan says nothing of a structure's volume.
            mm3 = true.voxel_mm3 if known is None else math.nan
            row |= {"volume_mm3": row.pop("predicted") * mm3, "true_volume_mm3": row.pop("true") * mm3}
            rows.append(
                row
                | {"tolerance_mm": tolerance, "subject": pair.subject}
                | ({"frame": frame} if true.is_series else {})
                | further
            )
    if all(row["status"] == "extra" for row in rows):
        warn(
            f"{pair.true} has no labelled voxel to score. Structures predicted in that scan count as extra, "
            "and are left out of the means."
        )
    return rows


def score_pairs(
    pairs: Sequence[Pair],
    names: Mapping[int, str],
    table: LabelTable,
    orientation: str | None,
    voxel_mm: np.ndarray | None = None,
    tolerance: float | None = None,
    regions: Regions | None = None,
) -> list[Row]:
    """`names` are those of the predictions' ids, and `table` says how the truth is numbered.

    Only the voxels that the truth labels are scored. With `voxel_mm`, distances are in voxels of that size.
    """

    def rows(pair: Pair) -> list[Row]:
        return _score_pair(pair, names, table, orientation, voxel_mm, tolerance, regions or {})

    result: list[Row] = []
    problems: list[str] = []
    for scored in tracked("scoring", ahead(rows, pairs), len(pairs)):
        try:
            result += scored.result()
        except InputError as error:
            problems += error.problems
    if problems:  # A mean over the scans that happened to open would mislead.
        raise InputError(*problems)
    if all(row["status"] == "extra" for row in result):
        raise InputError(f"{some([pair.true for pair in pairs])}: no voxel is labelled. Give the finished label maps.")
    if {row["status"] for row in without_regions(result)} == {"missed", "extra"}:
        true, found = (
            sorted({row["id"] for row in without_regions(result) if row["status"] == one})
            for one in ("missed", "extra")
        )
        warn(
            f"the predictions and the true labels share no id: the true labels have {some(true)}, and the predictions "
            f"have {some(found)}. Renumber the true labels with --merge and a table of rows such as "
            f"{true[0]},{found[0]}."
        )
    return result
