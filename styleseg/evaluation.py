"""Evaluate runs on their test scans, or any folder of predictions against true labels."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_util.console import counted, say
from data_util.datasets.case import Case, file_hash
from data_util.datasets.loading import read_case
from data_util.datasets.participants import Participants
from data_util.errors import InputError, some, warn
from data_util.formats.label_maps import read_labels, read_names
from data_util.formats.options import VoxelSize, as_one_option
from data_util.labels.merge import Merge
from data_util.labels.names import read_merge
from data_util.labels.table import LabelTable
from data_util.pictures import Zoomed, save_picture, stacked
from styleseg.analysis.bias import warn_of_unequal_bias
from styleseg.results.batch import Batch
from styleseg.results.held_out import as_predicted, without_learned
from styleseg.results.scoring_options import Scoring
from styleseg.results.tables import estimate_of_scored, scores_of
from styleseg.results.update import bring_up_to_date
from styleseg.run.accuracy import keep_accuracy
from styleseg.run.estimated import beside_the_truth
from styleseg.run.folder import ROUTES, RUNS, Run
from styleseg.run.learned import learned_scans
from styleseg.runtime.arguments import PathLike, listed
from styleseg.runtime.threads import one_blas_thread
from styleseg.scoring import published, tables
from styleseg.scoring.agreement import agreements
from styleseg.scoring.bootstrap import FEWEST_SUBJECTS
from styleseg.scoring.pairs import Pair, pair_folders, score_pairs
from styleseg.scoring.scored import Scored, save_tables
from styleseg.scoring.summary import (
    FURTHER,
    MEASURES,
    SURFACE_DICE,
    Row,
    about_accuracy,
    by_scan,
    by_structure,
    grouped,
    mean,
    overall,
    without_regions,
)
from styleseg.study.model import Measured, Scan
from styleseg.study.open_scan import opened
from styleseg.study.opening import default_folder, open_study
from styleseg.study.runs import changes_to
from styleseg.study.snapshot import Snapshot
from styleseg.study.store import Study

NOT_ONE_SHOT = " (not one-shot)"
STEADY_SUBJECTS = 20


@one_blas_thread()
def evaluate(
    run: PathLike | Sequence[PathLike] | None = None,
    *,
    predictions: PathLike | None = None,
    labels: PathLike | None = None,
    using: str | None = None,
    out: PathLike | None = None,
    label_names: PathLike | None = None,
    merge: PathLike | None = None,
    orientation: str | None = None,
    tolerance: float | None = None,
    voxel_scale: float | None = None,
    volume: int | None = None,
    voxel_size: VoxelSize | None = None,
    regions: PathLike | Sequence[PathLike] = (),
    participants: PathLike | None = None,
    by: str = "",
) -> list[Row]:
    """Score one run or several (by default the latest), or else `predictions` against `labels`.

    Prints the tables, writes them as CSV, and gives the rows of summary.csv as dictionaries.
    The arguments are eval.py's options. Bad input raises `InputError`.
    """
    orientation = as_one_option(orientation, voxel_scale, volume, voxel_size)
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise InputError(f"--tolerance is {tolerance}. Give a distance in millimetres, such as 2.")
    folders = listed(run or [])
    names = read_names(Path(label_names)) if label_names else {}
    how = Scoring(
        names,
        orientation,
        tolerance,
        listed(regions),
        Participants.read(Path(participants)) if participants else None,
        by,
    )
    if predictions or labels:
        if not (predictions and labels) or len(folders) > 1:
            raise InputError("--predictions and --labels go together, with one --run at most. Give both, or neither.")
        own = Run.open(folders[0]) if folders else None
        return _evaluate_folder(Path(predictions), Path(labels), own, out, merge, how)
    if merge:
        raise InputError("--merge goes with --predictions and --labels. A run uses its own table, so remove --merge.")
    runs = [Run.open(folder) for folder in folders] or [Run.open(None)]
    runs = _held_out(runs)
    _require_same_tests(runs)
    if len(runs) == 1:
        scored = _score_run(runs[0], runs[0].folder.resolve().name, using, how)
        return _write(scored, Path(out) if out else runs[0].folder / "evaluation", runs[0])
    from styleseg.scoring.comparison import compare  # Its plotting and statistics are slow to load.

    root = Path(os.path.commonpath([one.folder.resolve().parent for one in runs]))
    each = [_score_run(one, str(one.folder.resolve().relative_to(root)), using, how) for one in runs]
    return compare([one for scored in each for one in scored], Path(out) if out else RUNS / "comparison")


def _held_out(runs: Sequence[Run]) -> list[Run]:
    """The runs without any test scan whose labels one of them has learned from."""
    learned = {hashed for run in runs for hashed in learned_scans(run)}
    for run in runs:
        if lost := [case for case in run.split.test if case.image.exists() and file_hash(case.image) in learned]:
            names = some([case.name for case in lost])
            warn(f"a run was trained on the labels of {names}, so {run.folder} is scored on its other test scans.")
            test = [case for case in run.split.test if case not in lost]
            run.record = replace(run.record, split=replace(run.split, test=test))
    return list(runs)


def _tests(run: Run) -> list[Case]:
    cases = [case for case in run.split.test if case.labels]
    if not cases:
        raise InputError(
            f"{run.folder} has no labelled test scans. Score its predictions with --predictions and --labels."
        )
    return cases


def _require_same_tests(runs: Sequence[Run]) -> None:
    contents = [{case.name: [*map(file_hash, case.files)] for case in _tests(run)} for run in runs]
    for run, own in zip(runs[1:], contents[1:], strict=True):
        if differing := sorted(name for name in own | contents[0] if own.get(name) != contents[0].get(name)):
            raise InputError(
                f"{run.folder} and {runs[0].folder} have different test scans ({differing[0]}), "
                "so they cannot be compared. Evaluate each run separately."
            )
        if run.table.merge != runs[0].table.merge:
            raise InputError(
                f"{run.folder} and {runs[0].folder} merge labels differently, so they cannot be compared. "
                "Evaluate each run separately."
            )


def _pairs(run: Run, route: str) -> list[Pair]:
    study = open_study(default_folder(run, route))
    pairs = [Pair(case.name, study.path(case.name), case.labels, case.image) for case in _tests(run) if case.labels]
    return as_predicted(without_learned(pairs, study, run), study)


def _score_run(run: Run, name: str, using: str | None, how: Scoring) -> list[Scored]:
    """Predicts whatever is not predicted yet."""
    name += "" if run.record.one_shot else NOT_ONE_SHOT
    how = replace(how, orientation=how.orientation or run.record.orientation)
    scored = []
    for route in [run.route(using)] if using else run.routes:
        batch = Batch(run, default_folder(run, route), route, orientation=how.orientation)
        batch(_tests(run))
        if batch.problems:
            raise InputError(*batch.problems)
        pairs = _pairs(run, route)
        rows = how.rows(pairs, batch.study.runs()[run.outcome.id].table, batch.study)
        scored.append(_scored(name, route, batch.study, pairs, rows, how))
    return scored


def _evaluate_folder(
    predictions: Path, labels: Path, run: Run | None, out: PathLike | None, merge: PathLike | None, how: Scoring
) -> list[Row]:
    study = open_study(predictions if predictions.is_dir() else predictions.parent)
    pairs = as_predicted(without_learned(pair_folders(predictions, labels), study, run), study)
    made = [scan.prediction for pair in pairs if (scan := study.named(pair.name)) and scan.is_predicted]
    runs = study.runs()
    makers = [runs[id_] for id_ in dict.fromkeys(one.run for one in made)]
    latest = max(makers, key=lambda one: len(one.ancestry), default=None)
    table = run.table if run else latest.table if latest else LabelTable.of(set(), {}, Merge())
    if merge:
        mapping, known = read_merge(merge)
        table, how = replace(table, merge=mapping), replace(how, names=known | how.names)
    rows = how.rows(pairs, table, study)
    for change in {changes_to(one.atlases, one.orientation) for one in makers} - {""}:
        warn(f"these predictions are out of date: {change}.")
    is_one_shot = all(one.one_shot for one in makers) and (run is None or run.record.one_shot)
    name = predictions.resolve().name + ("" if is_one_shot else NOT_ONE_SHOT)
    scored = _scored(name, made[0].route if made else "–", study, pairs, rows, how)
    return _write([scored], Path(out) if out else study.folder / "evaluation", None)


def _scored(name: str, route: str, study: Study, pairs: Sequence[Pair], rows: list[Row], how: Scoring) -> Scored:
    """With what the study knows of the predictions, if they are ours. Its report then gets the scores."""
    ours = {
        pair.name: record
        for pair in pairs
        if (record := study.named(pair.name)) and record.is_predicted
        if pair.predicted == study.stored(record.prediction.file)
    }
    _add_to_report(study, ours, rows)
    folded = mean(record.prediction.folded for record in ours.values())
    return Scored(name, route, rows, folded, how.by_group(pairs, rows, study), estimate_of_scored(ours, rows))


def _add_to_report(study: Study, scans: Mapping[str, Scan], rows: list[Row]) -> None:
    by_name = grouped(rows, "scan")
    for name, record in scans.items():
        with opened(study, record.identity) as scan:
            scores = Measured(record.prediction.file, by_name.get(name, []))
            scan.change(scores=scan.record.scores | {record.prediction.run: scores})
    if scans and os.access(study.folder, os.W_OK):
        bring_up_to_date(study)
        _add_to_the_run(Snapshot.of(study))


def _add_to_the_run(now: Snapshot) -> None:
    """The scores of its best route, over all the study's scans that have any."""
    if run := now.run:
        own = [scan for scan in now.counted if (scan.prediction.run, scan.prediction.route) == (run.id, "segmentation")]
        if sentence := about_accuracy(rows := without_regions([row for scan in own for row in scores_of(now, scan)])):
            dice = {id_: mean(row["dice"] for row in found) for id_, found in grouped(rows, "id").items()}
            keep_accuracy(Path(run.folder), run.id, sentence, dice)


def _brief(rows: Sequence[Row]) -> list[Row]:
    """Only the columns that fit in a terminal. The CSV files have all the columns."""
    hidden = ("run", "subject", "subjects", "_low", "_high", *FURTHER[1:])
    return [{key: value for key, value in row.items() if not key.endswith(hidden)} for row in rows]


def _write(scored: Sequence[Scored], folder: Path, run: Run | None) -> list[Row]:
    summary = [one.summary() for one in scored]
    save_tables(scored, summary, folder)
    for one, row in zip(scored, summary, strict=True):
        source = ROUTES.get(one.route, "the given predictions")
        tables.show(f"By structure, from {source}", _brief(by_structure(one.rows)))
        tables.show(f"By scan, from {source}", _brief(by_scan(one.rows)))
        if volumes := agreements(one.rows):
            tables.show(f"Predicted minus true volumes, from {source}, with 95% limits of agreement", volumes)
        if one.groups:
            title = f"By group, from {source}; p tests whether the bias in percent differs from the first group's"
            tables.show(
                title, _brief([{"n" if key == "subjects" else key: row[key] for key in row} for row in one.groups])
            )
            warn_of_unequal_bias(one.groups)
        if row["subjects"] >= FEWEST_SUBJECTS:
            means = {
                key: value
                for key, value in row.items()
                if key.startswith((*MEASURES, SURFACE_DICE)) and not key.endswith("_sd")
            }
            tables.show(f"Means with 95% confidence intervals, from {source}", [means])
    tolerances = sorted({row["tolerance_mm"] for row in scored[0].rows})
    within = " to ".join(f"{one:g}" for one in dict.fromkeys([tolerances[0], tolerances[-1]]))
    tables.show(f"{scored[0].name}: mean ± SD over scans; surface Dice at {within} mm", _brief(summary))
    for one, row in zip(scored, summary, strict=True):
        if one.estimate is not None:
            say(beside_the_truth(one.estimate, row["dice"], row["scans"]))
    if small := [row["structure"] for row in scored[0].rows if 0 < row["true_volume_mm3"] < row["tolerance_mm"] ** 3]:
        warn(
            f"the tolerance of {within} mm exceeds the size of {some(list(dict.fromkeys(small)))}, so "
            "surface Dice says little. Give a smaller --tolerance."
        )
    if (subjects := summary[0]["subjects"]) < FEWEST_SUBJECTS:
        say(
            f"The true labels cover {counted(subjects, 'subject')}: too few for confidence intervals, limits of "
            f"agreement or an ICC, which need at least {FEWEST_SUBJECTS} subjects."
        )
    elif subjects < STEADY_SUBJECTS:
        say(f"With {subjects} subjects, confidence intervals tend to be too narrow, and limits of agreement are rough.")
    if any(row["missed"] or row["extra"] for row in summary):
        say(
            "A missed structure is only in the true labels: it scores Dice 0, and its distances are the scan's "
            "diagonal. "
            "An extra structure is only in the prediction: it has no Dice and no distances."
        )
    if run and run.record.published:
        _beside_the_paper(run, run.record.published, scored, folder)
    say(f"The tables are in {folder}.")
    if run:
        _overlay(run, scored[0], folder / "overlay.png")
        say(f"See {folder / 'overlay.png'} and {default_folder(run, scored[0].route) / 'report.html'}.")
    return summary


def _beside_the_paper(run: Run, dataset: str, scored: Sequence[Scored], folder: Path) -> None:
    voxel_mm = np.linalg.norm(run.space.affine[:3, :3], axis=0) * run.space.shape / published.GRID
    columns, rows = ("dice", "dice_sd", "hd95_voxels", "hd95_voxels_sd"), []
    for one in scored:
        ours = overall(score_pairs(_pairs(run, one.route), {}, run.table, run.record.orientation, voxel_mm))
        figures = {
            "this run": [ours[key] for key in ("dice", "dice_sd", "hd95", "hd95_sd")],
            "StyleSeg V2, as published": published.STYLESEG_V2[dataset][one.route],
        }
        rows += [
            {"result": name, "using": one.route, **dict(zip(columns, values, strict=True))}
            for name, values in figures.items()
        ]
    tables.show("Scored as in the StyleSeg V2 paper, which used other test scans and another atlas", rows)
    tables.save_csv(folder / "published.csv", rows)


def _overlay(run: Run, scored: Scored, path: Path) -> None:
    """Save a picture of the predicted and true labels of the scan with the median Dice."""
    scans = sorted((scan for scan in by_scan(scored.rows) if not np.isnan(scan["dice"])), key=lambda scan: scan["dice"])
    case = next(case for case in _tests(run) if case.name == scans[len(scans) // 2]["scan"])
    orientation, table = run.record.orientation, run.table
    series = read_case(case, orientation)
    predicted = next(pair.predicted for pair in _pairs(run, scored.route) if pair.name == case.name)
    labels = read_labels(case.labels, orientation, series)
    frame = next(index for index, one in enumerate(labels.frames) if one.data.any())
    true = table.classes_of(labels.frame(frame))
    ours = table.unmerged().to_classes(read_labels(predicted, orientation).frame(frame).data)
    zoomed, maps = Zoomed(series.frame(frame), true), {"Predicted: ": ours, "True: ": true}
    save_picture(stacked([zoomed.three_planes(one, table.colours(), title) for title, one in maps.items()]), path)
