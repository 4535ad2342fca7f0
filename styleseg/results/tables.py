"""The tables of a study, from its record. A scan that is not counted has rows in qc.csv alone."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from data_util.datasets.participants import Joined
from data_util.datasets.subjects import subject_and_session
from data_util.errors import some
from styleseg.results.maps import LEAST_MEASURED
from styleseg.results.measurements import Measures
from styleseg.results.quality import SIGNALS
from styleseg.results.review import correct_first
from styleseg.run.estimated import INTERVAL_KEYS, OF_A_STRUCTURE, SCAN_KEY, interval, structure_key
from styleseg.scoring.summary import grouped, mean, without_regions
from styleseg.study.model import LEFT_OUT, Row, Scan
from styleseg.study.snapshot import Entry, Snapshot, State

# Programs may count on these places, so a new column goes last.
QC_COLUMNS = (
    "scan", "quality", "flag", "reason", "alignment", "coverage", "excess", "agreement", "certainty",
    "lesion_certainty", "mirror_error", "volume_deviation", "file", "found", "turned", "warnings", "correct_first",
    "run", "corrected", "review", "frame", "missing_contrasts",
)  # fmt: skip
_WHOSE, _HOW_GOOD = ("scan", "subject", "session"), ("flag", "corrected", "run")
_MEASURED, _PERCENTILES = ("structure", "id", *Measures._fields[:9]), Measures._fields[9:]
_CHANGES = ("largest_mm3", "largest_frame", "smallest_mm3", "smallest_frame", "relative_change")
_ESTIMATED = SCAN_KEY, *INTERVAL_KEYS
Table = list[Sequence[object]]  # with its header


def measurements_of(scan: Scan) -> list[Row]:
    return scan.measured.rows if scan.measured else []


def extent_of(scan: Scan) -> str:
    return scan.measured.extent if scan.measured else ""


def largest_volumes(rows: Sequence[Row]) -> dict[str, float]:
    """In mm³, from one scan's measurements. Of a series, in the frame in which the structures are largest."""
    frames = grouped(rows, "frame").values()
    rows = max(frames, key=lambda rows: sum(row["volume_mm3"] for row in without_regions(rows)), default=[])
    return {row["structure"]: row["volume_mm3"] for row in rows}


def volumes_of(scan: Scan, regions_too: bool = False) -> dict[str, float]:
    return largest_volumes(measurements_of(scan) if regions_too else without_regions(measurements_of(scan)))


def to_correct(now: Snapshot) -> list[str]:
    """The names of the scans to correct first, of those that have been neither corrected nor marked."""
    waiting = [scan for scan in now.counted if not scan.reviewed]
    rows = [scan.prediction.worst for scan in waiting]
    are_estimated = all(SCAN_KEY in row for row in rows)
    scores = [row[SCAN_KEY] - row["flag"] if are_estimated else row["quality"] for row in rows]
    chosen = correct_first(
        [(score, s.prediction.appearance, volumes_of(s)) for score, s in zip(scores, waiting, strict=True)]
    )
    return [waiting[index].name for index in chosen]


def mean_estimate(now: Snapshot, key: str = SCAN_KEY) -> float | None:
    """Of the estimated Dice under a `key` of the quality signals, if every counted scan has one."""
    rows = [scan.prediction.worst for scan in now.counted]
    return sum(row[key] for row in rows) / len(rows) if rows and all(key in row for row in rows) else None


def estimate_of_scored(scans: Mapping[str, Scan], scores: Sequence[Row]) -> float | None:
    """The mean estimated Dice of just the scans and structures that have `scores`, if all have an estimate."""
    each = []
    for name, rows in grouped([row for row in without_regions(scores) if not math.isnan(row["dice"])], "scan").items():
        frames = scans[name].prediction.quality if name in scans else []
        found = [frames[0].get(structure_key(row["id"])) if len(frames) == 1 else None for row in rows]
        if None in found:
            return None
        each.append(mean(found))
    return mean(each) if each else None


def changes_of(scan: Scan) -> list[Row]:
    """For each structure of a series. For a ventricle, the `relative_change` is the ejection fraction."""
    changes = []
    for structure, rows in grouped(measurements_of(scan) if scan.is_series else [], "structure").items():
        largest, smallest = (pick(rows, key=lambda row: row["volume_mm3"]) for pick in (max, min))
        most, least = largest["volume_mm3"], smallest["volume_mm3"]
        values = most, largest["frame"], least, smallest["frame"], 1 - least / most if most else math.nan
        about = {"structure": structure, "id": largest["id"], "is_cut": any(row.get("is_cut") for row in rows)}
        changes.append(about | dict(zip(_CHANGES, values, strict=True)))
    return changes


def _table(columns: Sequence[str], rows: Iterable[Row]) -> Table:
    return [columns, *([row.get(column, "") for column in columns] for row in rows)]


def _flag(scan: Scan, frame: int | None) -> int:
    return (scan.prediction.quality[frame - 1] if scan.is_series and frame else scan.prediction.worst)["flag"]


def cut_note(rows: Sequence[Row]) -> list[str]:
    names = [row["structure"] for row in rows if row.get("is_cut")]
    return [f"{some(names)} may be cut by the scan's edge"] if names else []


def _volumes(now: Snapshot) -> Table:
    """`run`, `frame` and `notes` come only when they are needed."""
    structures = list(dict.fromkeys(row["structure"] for scan in now.counted for row in measurements_of(scan)))
    volumes, others = [], []
    for scan in now.counted:
        for frame, rows in grouped(measurements_of(scan), "frame").items():
            own = {row["structure"]: row["volume_mm3"] for row in rows}
            notes = [*now.notes(scan), *cut_note(without_regions(rows))]
            volumes.append([scan.name, *(own.get(name, "") for name in structures)])
            others.append(
                {"run": scan.prediction.run_name, "frame": frame, "flag": _flag(scan, frame), "notes": "; ".join(notes)}
            )
    needed = {
        "run": len(now.run_ids) > 1,
        "frame": any(row["frame"] for row in others),
        "flag": True,
        "notes": any(row["notes"] for row in others),
    }
    last = [column for column, is_needed in needed.items() if is_needed]
    titles = [f"{name} (structure)" if name in ("scan", *last) else name for name in structures]
    return [["scan", *titles, *last], *([*row, *map(own.get, last)] for row, own in zip(volumes, others, strict=True))]


def _quality(now: Snapshot, entry: Entry, rank: int | None) -> list[Row]:
    common: Row = {"scan": entry.name, "file": entry.image}
    if entry.state == State.LEFT_OUT:
        common["review"] = LEFT_OUT
    if entry.scan is None or entry.state not in (State.COUNTED, State.LEFT_OUT):
        return [common | {"quality": 0.0, "flag": 1, "reason": f"{entry.state}: {entry.cause}".rstrip(": ")}]
    scan, prediction = entry.scan, entry.scan.prediction
    partial = dict.fromkeys(row["map"] for row in _on_maps(scan) if row.get("measured_share", 1) < LEAST_MEASURED)
    warnings = [
        *prediction.warnings,
        *scan.warnings,
        *(f"{path} covers only a part of the labels." for path in partial),
    ]
    common |= {"warnings": " ".join(warnings), "notes": "; ".join(now.notes(scan))}
    common |= {"correct_first": rank, "run": prediction.run_name, "corrected": extent_of(scan), "review": scan.mark}
    if not scan.is_series:
        return [common | prediction.worst]
    return [common | row | {"frame": frame} for frame, row in enumerate(prediction.quality, start=1)]


def _estimates(now: Snapshot, scan: Scan) -> Iterator[Row]:
    """Of the prediction's structures, under their present names."""
    names = now.runs[scan.prediction.run].table.names_by_id
    for (frame, row), (id_, name) in itertools.product(enumerate(scan.prediction.quality, start=1), names.items()):
        if (estimate := row.get(structure_key(id_))) is not None:
            values = dict(zip(_ESTIMATED, (estimate, *interval(estimate, OF_A_STRUCTURE)), strict=True))
            yield {"scan": scan.name, "frame": frame if scan.is_series else "", "structure": name, "id": id_} | values


def quality_rows(now: Snapshot, left_out_too: bool = True) -> list[Row]:
    """Those of qc.csv. The scans that have no quality come last."""
    ranks = {name: rank for rank, name in enumerate(to_correct(now), start=1)}
    hidden = [State.WAITING] if left_out_too else [State.WAITING, State.LEFT_OUT]
    entries = sorted((one for one in now.entries if one.state not in hidden), key=lambda one: one.scan is None)
    return [row for entry in entries for row in _quality(now, entry, ranks.get(entry.name))]


def _described(now: Snapshot, scan: Scan, rows: Iterable[Row]) -> list[Row]:
    """Rows of measurements, with whose they are and how far they can be believed."""
    subject, session = subject_and_session(Path(scan.sources[0].image))
    common = {"scan": scan.name, "subject": subject, "session": session, "contrast": scan.prediction.contrast}
    common |= {"corrected": extent_of(scan), "run": scan.prediction.run_name}
    notes, described = now.notes(scan), []
    for row in rows:
        flag = int(_flag(scan, row.get("frame")) or row.get("measured_share", 1) < LEAST_MEASURED)
        described.append(
            row | common | {"flag": flag, "notes": "; ".join([*notes, *cut_note([row]), *row.get("notes", [])])}
        )
    return described


def _on_maps(scan: Scan) -> list[Row]:
    cut = {row["id"] for row in measurements_of(scan) if row.get("is_cut")}
    measured = [(one.path, one.measured.rows) for one in scan.maps if one.measured]
    return [row | {"map": path, "is_cut": row["id"] in cut} for path, rows in measured for row in rows]


def measurements_table(rows: Iterable[Row]) -> Table:
    return _table([*_WHOSE, "frame", *_MEASURED, "contrast", *_HOW_GOOD, "notes", *_PERCENTILES], rows)


def with_participants(table: Table, joined: Joined | None) -> Table:
    """With the participants' columns at its end. Its first column names the scans."""
    if joined is None:
        return table
    header, *rows = table
    columns = [one for one in joined.table.columns if one != joined.key or one not in header]
    titles = [f"{one} (participants)" if one in header else one for one in columns]
    return [
        [*header, *titles],
        *([*row, *(joined.rows.get(str(row[0]), {}).get(one, "") for one in columns)] for row in rows),
    ]


def tables(now: Snapshot, left_out_too: bool = True) -> dict[str, Table]:
    """By file name."""
    measurements, maps, changes = (
        [row for scan in now.counted for row in _described(now, scan, rows_of(scan))]
        for rows_of in (measurements_of, _on_maps, changes_of)
    )
    signals = [name for name in SIGNALS if name not in QC_COLUMNS]
    of_maps = [*_WHOSE, "map", "frame", *_MEASURED, *_HOW_GOOD, "measured_share", "notes", "unit", *_PERCENTILES]
    measured = {
        "volumes.csv": _volumes(now),
        "measurements.csv": measurements_table(measurements),
        "maps.csv": _table(of_maps, maps),
        "changes.csv": _table([*_WHOSE, "structure", "id", *_CHANGES, *_HOW_GOOD, "notes"], changes),
    }
    quality = _table([*QC_COLUMNS, *signals, "notes", *_ESTIMATED], quality_rows(now, left_out_too))
    each = [row for scan in now.counted for row in _estimates(now, scan)]
    checks = {"qc.csv": quality, "estimates.csv": _table(["scan", "frame", "structure", "id", *_ESTIMATED], each)}
    return checks | {name: with_participants(table, now.joined) for name, table in measured.items()}


def scores_of(now: Snapshot, scan: Scan) -> list[Row]:
    """Those that eval gave the current prediction, under the present names."""
    scores, names = scan.scores.get(scan.prediction.run), now.runs[scan.prediction.run].table.names_by_id
    rows = scores.rows if scores and scores.made_from == scan.prediction.file else []
    return [row | {"scan": scan.name, "structure": names.get(row["id"], row["structure"])} for row in rows]
