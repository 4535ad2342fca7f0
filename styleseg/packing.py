"""Pack a finished run into one file for others: its models and its atlas, and nothing of any other patient."""

import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_util.console import say
from data_util.datasets.bids import kind_of
from data_util.errors import InputError, warn
from data_util.files.arrays import write_array
from data_util.files.atomic import replacing, write_text
from data_util.geometry.mismatch import Mismatch
from styleseg.methods import hooks_of
from styleseg.results.model_card import ENDING, model_card
from styleseg.run.anonymity import blurred_outside, margin_of
from styleseg.run.folder import SAMPLES, Run
from styleseg.run.learned import learned_scans
from styleseg.run.prior import SHARES, first_atlas, shares_of
from styleseg.run.record import Record, Split, write_record
from styleseg.run.unpacking import ATLAS, METHODS_TEXT, MODEL_CARD
from styleseg.study.asking import renamed_by
from styleseg.study.training_text import about_training

INSIDE = (
    "It contains the first atlas's labels and its scan, which is sharp within {margin:.2g} mm of the labels, "
    "and blurred elsewhere."
)


AVERAGES = " It also contains a coarse average of several training scans, which alignment needs."


def _has_averages(run: Run) -> bool:
    mismatch = run.record.fingerprint.mismatch if run.record.fingerprint else Mismatch()
    return run.space.preprocessing.matches or mismatch.coverage > 1


def _anonymous(run: Run) -> Record:
    record = run.record
    hashes = zip(ATLAS.files, (record.split.atlases[0].image, record.split.atlases[0].labels), strict=True)
    return replace(
        record,
        split=Split([ATLAS], [], [], []),
        hashes={str(name): record.hashes.get(str(path), "unknown") for name, path in hashes},
        ancestry=tuple(replace(one, folder="") for one in record.ancestry),
        corrections={},
        bids_kind=kind_of(record.like),
        labels_left_behind=record.labels_seen - 1,
        learned=learned_scans(run),
        atlas_digests=record.atlas_digests[:1],
    )


def _arrays(run: Run) -> dict[str, np.ndarray]:
    """Of the first atlas alone."""
    space, classes = run.space, run.array("classes")
    first, margin = first_atlas(len(classes), bool(run.table.opposite)), margin_of(space.atlas.spacing)

    def blurred(image: np.ndarray, own: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        return blurred_outside(image, own > 0, spacing, margin)

    # A method that adapts itself to each patient trains on the mirror image too.
    packed = first if hooks_of(run.settings.method).takes_extra_set else [0]
    arrays = {name: run.array(name)[packed] for name in ("classes", "known") if run.has_array(name)}
    arrays |= {name: run.array(name) for name in ("reference_classes", "reference_known") if run.has_array(name)}
    return arrays | {
        "reference": blurred(run.array("reference"), run.array("reference_classes"), space.atlas.spacing),
        "images": np.stack([blurred(run.array("images")[at], classes[at], space.spacing) for at in packed]),
        SHARES: shares_of(classes[first], space, len(run.table)),
        SAMPLES: space.alignment_samples(),
    }


def pack(
    run: str | None = None,
    out: str | None = None,
    overwrite: bool = False,
    label_names: str | None = None,
    **described: str,
) -> None:
    """`described` has the user's words for the model card, such as its species."""
    trained = Run.open(run)
    if label_names:
        trained.record = replace(trained.record, table=renamed_by(trained.table, Path(label_names)))
    if trained.is_packed:
        raise InputError(f"{trained.folder} is packed already. Give a run's folder.")
    path = Path(out or f"{trained.folder.resolve().name}{ENDING}")
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(f"{path} exists. Give another file as --out, or --overwrite to replace a file.")
    inside, arrays = INSIDE.format(margin=margin_of(trained.space.atlas.spacing)), _arrays(trained)
    inside += AVERAGES if _has_averages(trained) else ""
    with tempfile.TemporaryDirectory() as name, replacing(path) as temporary:
        folder = Path(name)
        write_record(folder / "run.json", _anonymous(trained))
        write_text(folder / METHODS_TEXT, about_training(trained) + "\n")
        write_text(
            folder / MODEL_CARD,
            model_card(
                trained,
                " ".join(path.name.split()),
                inside,
                {title.capitalize(): words for title, words in described.items()},
            ),
        )
        for array, values in arrays.items():
            write_array(folder / "atlas" / f"{array}.npy", values)
        with zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            for file in sorted(folder.rglob("*.*")):
                archive.write(file, file.relative_to(folder).as_posix())
            for model in trained.outcome.models:
                archive.write(trained.files / f"{model}.keras", f"{model}.keras")
    if not np.array_equal(arrays[SHARES], trained.shares):
        warn(
            f"{trained.folder} uses the average of several scans' labels. That could reveal those labels, so it "
            "is not packed. The packed model's predictions therefore differ slightly from the run's."
        )
    if trained.caution:
        warn(trained.caution)
    say(f"Wrote {path} ({path.stat().st_size / 1e6:.1f} MB). {inside} Share it only if you may share these data.")
