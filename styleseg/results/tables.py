"""The tables of a folder of predictions, from its scans' records."""

from collections.abc import Sequence

from data_util.files.text import write_csv
from styleseg.results.outputs import LEFT_OUT, Outputs, ScanRecord
from styleseg.results.quality import SIGNALS
from styleseg.results.review import correct_first

# Programs may count on these places, so a new column goes last.
QC_COLUMNS = (
    "scan", "quality", "flag", "reason", "alignment", "coverage", "excess", "agreement", "certainty",
    "lesion_certainty", "mirror_error", "volume_deviation", "file", "found", "turned", "warnings", "correct_first",
    "run", "corrected", "review",
)  # fmt: skip


def to_correct(outputs: Outputs, records: Sequence[ScanRecord]) -> list[int]:
    """The indices of the scans to correct first, of those that have been neither corrected nor marked."""
    waiting = [index for index, record in enumerate(records) if not (record.corrected or outputs.mark(record.name))]
    chosen = correct_first([(records[i].qc["quality"], records[i].look, records[i].volumes) for i in waiting])
    return [waiting[index] for index in chosen]


def _write_volumes(outputs: Outputs, records: Sequence[ScanRecord]) -> None:
    structures = list(dict.fromkeys(name for record in records for name in record.volumes))
    mixed = len({record.origin.run for record in records}) > 1  # Only then, as programs take the rest for numbers.
    rows = [
        [record.name, *(record.volumes.get(name, "") for name in structures), *[record.run_name] * mixed]
        for record in records
    ]
    write_csv(outputs.folder / "volumes.csv", [["scan", *structures, *["run"] * mixed], *rows])


def _write_quality(outputs: Outputs, records: Sequence[ScanRecord]) -> None:
    rows = [
        {"scan": one.name, **one.qc, "file": one.source, "warnings": " ".join(one.warnings)}
        | {"run": one.run_name, "corrected": one.corrected, "review": outputs.mark(one.name)}
        for one in records
    ]
    for rank, index in enumerate(to_correct(outputs, records), start=1):
        rows[index]["correct_first"] = rank
    for failure in outputs.failures():
        reason = f"{failure.kind}: {failure.error}"
        rows.append({"scan": failure.name, "quality": 0.0, "flag": 1, "reason": reason, "file": failure.source})
    columns = [*QC_COLUMNS, *(name for name in SIGNALS if name not in QC_COLUMNS)]
    write_csv(outputs.folder / "qc.csv", [columns, *([row.get(column, "") for column in columns] for row in rows)])


def write_tables(outputs: Outputs) -> None:
    """A scan that is left out has a row in qc.csv alone. The caller holds the folder's lock."""
    records = list(outputs.records())
    _write_volumes(outputs, [record for record in records if outputs.mark(record.name) != LEFT_OUT])
    _write_quality(outputs, records)
