"""A study's label maps as a BIDS derivative dataset."""

import csv
import io
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from data_util.datasets.bids import entities_of
from data_util.datasets.case import Case
from data_util.datasets.subjects import subject_and_session
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError, some
from data_util.files.atomic import write_json, write_text
from styleseg import __version__
from styleseg.study.model import RunSummary

BIDS_VERSION = "1.11.0"
# The entities that a label map may have, in the standard's order.
_IN_ANAT = ("task", "acq", "ce", "rec", "run", "echo", "part", "space", "chunk", "atlas", "seg", "scale", "res")
_IN_DWI = ("acq", "rec", "dir", "run", "part", "space", "chunk", "atlas", "seg", "scale", "res")


def place_of(name: str, source: Path) -> Path | None:
    """Within the dataset. None if the scan has no subject. Entities that a label map may not have go into `desc`."""
    subject, session = subject_and_session(source)
    folders, entities = [f"sub-{subject}", *[f"ses-{session}"] * bool(session)], entities_of(name)
    datatype, kept = ("dwi", _IN_DWI) if source.parent.name == "dwi" else ("anat", _IN_ANAT)
    described = entities.pop("desc", "")
    described += "".join(key + value for key, value in entities.items() if key not in (*kept, "sub", "ses"))
    words = [*folders, *(f"{key}-{entities[key]}" for key in kept if key in entities)]
    words += [f"desc-{described}", "dseg.nii.gz"] if described else ["dseg.nii.gz"]
    return Path(*folders, datatype, "_".join(words)) if f"sub-{subject}" in str(source) and subject else None


def _is_ours(folder: Path) -> bool:
    """Runs and studies have our subfolder too."""
    return (
        (folder / OUR_FOLDER).is_dir()
        and not (folder / OUR_FOLDER / "scans").exists()
        and not (folder / "run.json").exists()
    )


def check_derivatives(folder: Path, predictions: Path, cases: Sequence[Case]) -> None:
    """Before the work."""
    if folder.resolve().is_relative_to(predictions.resolve()):  # Its label maps would be taken for corrections.
        raise InputError(
            f"--bids {folder} lies in the folder of predictions. Give one apart, such as derivatives/styleseg."
        )
    if folder.exists() and not _is_ours(folder) and any(one.name != OUR_FOLDER for one in folder.iterdir()):
        raise InputError(f"--bids {folder} holds other files. Give a new folder, such as derivatives/styleseg.")
    places = {case.image: place_of(case.name, case.image) for case in cases}
    if strangers := [image for image, place in places.items() if place is None]:
        raise InputError(
            f"{some(strangers, 3)}: no subject is named, as in sub-01_T1w. Give a BIDS dataset, or leave --bids out."
        )
    counts = Counter(places.values())
    if twins := [image for image, place in places.items() if counts[place] > 1]:
        raise InputError(
            f"{some(twins, 3)} would get one name in BIDS. Give each kind of image its own --out and its own --bids."
        )


def claim(folder: Path) -> None:
    write_text(folder / OUR_FOLDER / "bids", "")  # An archive or a sync may drop an empty folder.


def describe(folder: Path, run: RunSummary, paragraph: str) -> None:
    claim(folder)
    generator = {"Name": "StyleSeg", "Version": __version__, "Description": f"run {run.id}"}
    description = {"Name": "StyleSeg label maps", "BIDSVersion": BIDS_VERSION, "DatasetType": "derivative"}
    write_json(folder / "dataset_description.json", description | {"GeneratedBy": [generator]})
    write_text(folder / "README", paragraph + "\n")
    table = io.StringIO()
    rows = [(one.id, " ".join(one.name.split()), f"#{bytes(one.colour or ()).hex()}") for one in run.table.segments]
    csv.writer(table, delimiter="\t", lineterminator="\n").writerows([("index", "name", "color"), *rows])
    write_text(folder / "dseg.tsv", table.getvalue())
