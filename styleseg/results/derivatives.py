"""A folder's label maps as a BIDS derivative dataset."""

import csv
import io
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import filelock

from data_util.datasets.case import Case, file_hash
from data_util.datasets.subjects import subject_and_session
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError, some
from data_util.files.atomic import replacing, write_json, write_text
from data_util.files.text import read_json
from styleseg import __version__
from styleseg.results.outputs import LEFT_OUT, Outputs
from styleseg.results.paragraph import about_results
from styleseg.run.folder import Run

BIDS_VERSION = "1.10.0"
_KEPT = ("task", "acq", "ce", "rec", "run", "echo", "part", "chunk", "space")  # entities, in the standard's order


def _place(name: str, source: Path) -> Path | None:
    """Within the dataset. None if the scan has no subject."""
    subject, session = subject_and_session(source)
    folders = [f"sub-{subject}", *[f"ses-{session}"] * bool(session)]
    entities = dict(re.findall(r"_([a-z]+)-([A-Za-z0-9+]+)", name))
    words = [*folders, *(f"{key}-{entities[key]}" for key in _KEPT if key in entities), "dseg.nii.gz"]
    return Path(*folders, "anat", "_".join(words)) if f"sub-{subject}" in str(source) and subject else None


def check_derivatives(folder: Path, predictions: Path, cases: Sequence[Case]) -> None:
    """Before the work."""
    if folder.resolve().is_relative_to(predictions.resolve()):  # Its label maps would be taken for corrections.
        raise InputError(
            f"--bids {folder} lies in the folder of predictions. Give one apart, such as derivatives/styleseg."
        )
    if folder.exists() and not (folder / OUR_FOLDER / "bids.lock").exists() and any(folder.iterdir()):
        raise InputError(f"--bids {folder} holds other files. Give a new folder, such as derivatives/styleseg.")
    places = [_place(case.name, case.image) for case in cases]
    if strangers := [case.image for case, place in zip(cases, places, strict=True) if place is None]:
        raise InputError(
            f"{some(strangers, 3)}: no subject is named, as in sub-01_T1w. Give a BIDS dataset, or leave --bids out."
        )
    if twins := [case.image for case, place in zip(cases, places, strict=True) if places.count(place) > 1]:
        raise InputError(f"{some(twins, 3)} would get one name in BIDS. Predict one kind of image at a time.")


def _write_descriptions(folder: Path, run: Run, outputs: Outputs) -> None:
    generator = {"Name": "StyleSeg", "Version": __version__, "Description": f"run {run.outcome.id}"}
    description = {"Name": "StyleSeg label maps", "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative"}
    write_json(folder / "dataset_description.json", description | {"GeneratedBy": [generator]})
    write_text(folder / "README", about_results(run, outputs) + "\n")
    table = io.StringIO()
    rows = [(one.id, " ".join(one.name.split()), f"#{bytes(one.colour or ()).hex()}") for one in run.table.segments]
    csv.writer(table, delimiter="\t", lineterminator="\n").writerows([("index", "name", "color"), *rows])
    write_text(folder / "dseg.tsv", table.getvalue())


def write_derivatives(folder: Path, run: Run, outputs: Outputs) -> list[str]:
    """Copies, with their corrections, of the scans that are not left out. Gives a problem for each that was edited."""
    ledger, problems = folder / OUR_FOLDER / "bids.json", []
    with filelock.FileLock(folder / OUR_FOLDER / "bids.lock"):
        written = read_json(ledger) if ledger.exists() else {}
        for record in outputs.records():
            if (place := _place(record.name, Path(record.source))) is None:
                continue
            target, hashed = folder / place, file_hash(outputs.path(record.name))
            if target.exists() and file_hash(target) not in (hashed, written.get(place.as_posix())):
                problems.append(
                    f"{target} was edited, and is kept. Correct {outputs.path(record.name)} instead, and move it away."
                )
            elif outputs.mark(record.name) == LEFT_OUT:
                target.unlink(missing_ok=True)
            else:
                with replacing(target) as temporary:
                    shutil.copyfile(outputs.path(record.name), temporary)
                written[place.as_posix()] = hashed
        write_json(ledger, written)
        _write_descriptions(folder, run, outputs)
    return problems
