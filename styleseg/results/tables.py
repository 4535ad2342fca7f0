"""The tables of a folder of predictions, from its scans' records."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from data_util.datasets.subjects import subject_and_session
from data_util.files.text import write_csv
from styleseg.results.measurements import Measures
from styleseg.results.outputs import Outputs, ScanRecord
from styleseg.results.quality import SIGNALS
from styleseg.results.review import correct_first
from styleseg.scoring.summary import Row, grouped

# Programs may count on these places, so a new column goes last.
QC_COLUMNS = (
    "scan", "quality", "flag", "reason", "alignment", "coverage", "excess", "agreement", "certainty",
    "lesion_certainty", "mirror_error", "volume_deviation", "file", "found", "turned", "warnings", "correct_first",
    "run", "corrected", "review", "frame", "missing_contrasts",
)  # fmt: skip
_WHOSE, _HOW_GOOD = ("scan", "subject", "session"), ("flag", "corrected", "run")
_MEASURED = ("structure", "id", *Measures._fields)
_CHANGES = ("largest_mm3", "largest_frame", "smallest_mm3", "smallest_frame", "relative_change")


def to_correct(outputs: Outputs, records: Sequence[ScanRecord]) -> list[int]:
    """The indices of the scans to correct first, of those that have been neither corrected nor marked."""
    waiting = [index for index, record in enumerate(records) if not (record.corrected or outputs.mark(record.name))]
    chosen = correct_first([(records[i].qc["quality"], records[i].look, records[i].volumes) for i in waiting])
    return [waiting[index] for index in chosen]


def volumes_by_frame(record: ScanRecord) -> dict[int | None, dict[str, float]]:
    """In mm³. A scan that is no series has the one frame None."""
    if not record.frames:
        return {None: record.volumes}
    frames = grouped(record.measurements, "frame").items()
    return {frame: {row["structure"]: row["volume_mm3"] for row in rows} for frame, rows in frames}


def changes_of(record: ScanRecord) -> list[Row]:
    """For each structure of a series. For a ventricle, the `relative_change` is the ejection fraction."""
    changes = []
    for structure, rows in grouped(record.measurements if record.frames else [], "structure").items():
        largest, smallest = (pick(rows, key=lambda row: row["volume_mm3"]) for pick in (max, min))
        most, least = largest["volume_mm3"], smallest["volume_mm3"]
        changes.append(
            {"structure": structure, "id": largest["id"], "largest_mm3": most, "largest_frame": largest["frame"]}
            | {
                "smallest_mm3": least,
                "smallest_frame": smallest["frame"],
                "relative_change": 1 - least / most if most else math.nan,
            }
        )
    return changes


def _write(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    write_csv(path, [columns, *([row.get(column, "") for column in columns] for row in rows)])


def _write_volumes(outputs: Outputs, records: Sequence[ScanRecord]) -> None:
    """The last two columns come only when they are needed, as programs take all but the first for volumes."""
    structures = list(dict.fromkeys(name for record in records for name in record.volumes))
    mixed, has_frames = len({record.origin.run for record in records}) > 1, any(record.frames for record in records)
    rows = [
        [
            record.name,
            *(volumes.get(name, "") for name in structures),
            *[record.run_name] * mixed,
            *[frame] * has_frames,
        ]
        for record in records
        for frame, volumes in volumes_by_frame(record).items()
    ]
    write_csv(outputs.folder / "volumes.csv", [["scan", *structures, *["run"] * mixed, *["frame"] * has_frames], *rows])


def quality_rows(outputs: Outputs) -> list[Row]:
    """Those of qc.csv."""
    records, rows = list(outputs.records()), []
    ranks = {index: rank for rank, index in enumerate(to_correct(outputs, records), start=1)}
    for index, one in enumerate(records):
        common = {
            "scan": one.name,
            "file": one.source,
            "warnings": " ".join(one.warnings),
            "correct_first": ranks.get(index),
        }
        common |= {"run": one.run_name, "corrected": one.corrected, "review": outputs.mark(one.name)}
        rows += [common | qc | {"frame": frame} for frame, qc in enumerate(one.frames, start=1)] or [common | one.qc]
    for failure in outputs.failures():
        reason = f"{failure.kind}: {failure.error}"
        rows.append({"scan": failure.name, "quality": 0.0, "flag": 1, "reason": reason, "file": failure.source})
    return rows


def _about(record: ScanRecord, row: Row) -> Row:
    """A row of measurements, with whose they are and how far they can be believed."""
    subject, session = subject_and_session(Path(record.source))
    qc = record.frames[row["frame"] - 1] if record.frames and row.get("frame") else record.qc
    about = {"scan": record.name, "subject": subject, "session": session, "contrast": record.contrast}
    return row | about | {"flag": qc["flag"], "corrected": record.corrected, "run": record.run_name}


def _volumes_alone(record: ScanRecord) -> list[Row]:
    """All that an earlier release measured. Predict adds the rest when it is given the scan again."""
    return [{"structure": name, "volume_mm3": volume} for name, volume in record.volumes.items()]


def write_tables(outputs: Outputs) -> None:
    """A scan that is left out has rows in qc.csv alone. The caller holds the folder's lock."""
    records, folder = outputs.counted(), outputs.folder
    _write_volumes(outputs, records)
    _write(
        folder / "qc.csv", [*QC_COLUMNS, *(name for name in SIGNALS if name not in QC_COLUMNS)], quality_rows(outputs)
    )
    rows = (_about(one, row) for one in records for row in one.measurements or _volumes_alone(one))
    _write(folder / "measurements.csv", [*_WHOSE, "frame", *_MEASURED, "contrast", *_HOW_GOOD], rows)
    maps = [_about(one, row) | {"map": path} for one in records for path, own in one.maps.items() for row in own]
    if maps or (folder / "maps.csv").exists():
        _write(folder / "maps.csv", [*_WHOSE, "map", "frame", *_MEASURED, *_HOW_GOOD], maps)
    changes = [_about(one, row) for one in records for row in changes_of(one)]
    if changes or (folder / "changes.csv").exists():
        _write(folder / "changes.csv", [*_WHOSE, "structure", "id", *_CHANGES, *_HOW_GOOD], changes)
