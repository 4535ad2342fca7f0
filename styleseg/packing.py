"""Pack a finished run into one file for others: its models and its atlas, and nothing of any other patient."""

import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

from data_util.console import say
from data_util.errors import InputError, warn
from data_util.files.atomic import replacing, write_array, write_text
from styleseg.methods import hooks_of
from styleseg.results.paragraph import about_training
from styleseg.run.folder import Run
from styleseg.run.prior import SHARES, class_shares
from styleseg.run.record import Ancestor, Record, Split, write_record
from styleseg.run.unpacking import ATLAS, METHODS_TEXT, MODEL_CARD
from styleseg.scoring import tables

ENDING = ".styleseg"
_OF_THE_FIRST, _OF_EACH = ("reference", "reference_classes", "reference_known"), ("images", "classes", "known")


def _anonymous(record: Record) -> Record:
    hashes = zip(ATLAS.files, (record.split.atlases[0].image, record.split.atlases[0].labels), strict=True)
    return replace(
        record,
        split=Split([ATLAS], [], [], []),
        hashes={str(name): record.hashes.get(str(path), "unknown") for name, path in hashes},
        ancestry=tuple(Ancestor(one.id, "") for one in record.ancestry),
        corrections={},
        labels_left_behind=record.labels_seen - 1,
    )


def _inside(run: Run, keeps_all: bool) -> str:
    others = len(run.split.atlases) - 1
    if others and keeps_all:
        return f"The scans of all {others + 1} atlases are inside, with their labels, since prediction needs them."
    average = " Of the other labelled and corrected scans, it has only a coarse average of their labels." * bool(others)
    return f"The atlas's whole scan is inside, with its labels, since prediction needs it.{average}"


def _card(run: Run, inside: str) -> str:
    structures = [{"id": id_, "structure": name} for id_, name in run.table.names_by_id.items()]
    data, verdict = run.record.fingerprint, run.outcome.verdict
    cause = verdict and (verdict.fault or verdict.caution)
    kind = ", ".join(run.record.contrasts.names) or (data.modality if data else "one contrast")
    sides = " x ".join(f"{side:.3g}" for side in run.space.atlas.spacing)
    parts = [
        "# A StyleSeg model",
        f"It is for scans like its atlas: {kind}, with voxels of {sides} mm. It is for research, not for clinical use.",
        f"**Its verdict is: {verdict.finding}.** The cause: {cause}" if verdict and cause else "",
        tables.markdown(structures),
        "## Use",
        f"    styleseg predict scans/ --run model{ENDING} --out segmented/\n"
        f"    styleseg train --from model{ENDING} --dataset scans/    # adapts it to your scans",
        "Its accuracy on your scans is not known. Label a few, and measure it with `styleseg eval`.",
        "## Training",
        about_training(run),
        "## What is in this file",
        f"{inside} It has no other scan's voxels, no picture, no scan's name and no path.",
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def pack(run: str | None = None, out: str | None = None, overwrite: bool = False) -> None:
    trained = Run.open(run)
    if trained.is_packed:
        raise InputError(f"{trained.folder} is packed already. Give a run's folder.")
    path = Path(out or f"{trained.folder.resolve().name}{ENDING}")
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(f"{path} exists. Give another file as --out, or --overwrite to replace a file.")
    keeps_all = hooks_of(trained.settings.method).takes_extra_set  # Such a method adapts itself on all its atlases.
    inside = _inside(trained, keeps_all)
    with tempfile.TemporaryDirectory() as name, replacing(path) as temporary:
        folder = Path(name)
        write_record(folder / "run.json", _anonymous(trained.record))
        write_text(folder / METHODS_TEXT, about_training(trained) + "\n")
        write_text(folder / MODEL_CARD, _card(trained, inside))
        write_array(folder / "atlas" / f"{SHARES}.npy", class_shares(trained))
        for array in filter(trained.has_array, (*_OF_THE_FIRST, *_OF_EACH)):
            is_whole = keeps_all or array in _OF_THE_FIRST
            write_array(folder / "atlas" / f"{array}.npy", trained.array(array)[: None if is_whole else 1])
        with zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            for file in sorted(folder.rglob("*.*")):
                archive.write(file, file.relative_to(folder).as_posix())
            for model in trained.outcome.models:
                archive.write(trained.files / f"{model}.keras", f"{model}.keras")
    if trained.caution:
        warn(trained.caution)
    say(f"The model is {path}, of {path.stat().st_size / 1e6:.1f} MB. {inside} Share it only where you may share that.")
