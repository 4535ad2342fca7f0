"""A paragraph on a run's training, for a paper's methods. It states only what the run's record holds."""

import contextlib
from collections.abc import Iterator

from data_util.console import counted
from data_util.errors import InputError
from styleseg.methods import METHODS
from styleseg.run.folder import Run
from styleseg.run.unpacking import METHODS_TEXT

_PLACINGS = {
    "affine": "an affine transform",
    "body": "an affine transform",
    "cascade": "an affine transform that a coarse network corrected",
    "localiser": "a localiser network",
}


def _uses_the_pool(run: Run) -> bool:
    return run.has_model("registrar") and run.has_model("segmenter")


def _data(run: Run) -> Iterator[str]:
    record, split, structures = run.record, run.split, counted(len(run.table) - 1, "structure")
    drawn = len(split.atlases) - len(split.corrected)
    kind = "unlabelled" if METHODS[run.settings.method].one_shot else "labelled"
    series = len({case.image for case in split.train if case.frame is not None})
    scans = counted(
        len(split.train), f"{kind} {'volume' if series else 'scan'}"
    ) + f" from {series} time series" * bool(series)
    data = f"{drawn} {'atlas' if drawn == 1 else 'atlases'} and {scans}"
    if kind == "unlabelled" and (pool := run.settings.schedule.pool) < len(split.train) and _uses_the_pool(run):
        data += f" (a random {pool} of which gave the U-Net's training examples)"
    if record.ancestry:
        yield f"It learned {structures}, starting from the weights of {counted(len(record.ancestry), 'earlier run')}."
        yield f"Besides the data of that earlier training, it used {data}."
        if split.corrected:
            yield f"It also used the corrected or approved labels of {counted(len(split.corrected), 'volume')}."
    else:
        yield f"It learned {structures} from {data}."
    if record.fingerprint and (causes := record.fingerprint.mismatch.causes):
        yield f"The atlas was adapted to the scans, which {' and '.join(causes)}."
    if split.extra:
        yield f"Lesions were learned from {counted(len(split.extra), 'patient')} with a lesion mask."
    if record.contrasts.names:
        placed = "rigid registration" if run.space.preprocessing.registers_contrasts else "their headers"
        yield f"The contrasts were {', '.join(record.contrasts.names)}, aligned to the first by {placed}."


def _plan(run: Run) -> Iterator[str]:
    settings, space = run.settings, run.record.geometry
    sides = " x ".join(f"{side:.3g}" for side in run.space.spacing)
    yield (
        f"Scans were aligned by {_PLACINGS[settings.space.placing]} on a grid of {' x '.join(map(str, space.shape))} "
        f"voxels of {sides} mm."
    )
    if settings.method.startswith("styleseg"):
        yield f"Registration and segmentation alternated for {counted(settings.schedule.iterations, 'iteration')}."
    if run.outcome.was_cut_short:
        yield "The time budget allowed fewer steps than planned, so the training is not exactly repeatable."
    given = [
        f"{name} = {settings.by_name()[name]}" for name in run.record.given if name not in ("method", "preset", "seed")
    ]
    if run.record.ancestry:
        yield "Settings that are not named here were derived from those of the earlier run."
    yield f"The preset was {settings.preset} and the seed {settings.seed}{''.join(f'; {one}' for one in given)}."
    if verdict := run.outcome.verdict:
        yield f'The verdict of a check without true labels was "{verdict.finding}"; it does not measure accuracy.'


def _about_the_parent(run: Run) -> str:
    """An earlier release did not keep this, but the parent's folder may still be there."""
    for parent in run.record.ancestry[-1:]:
        with contextlib.suppress(InputError):
            if not parent.paragraph and parent.folder and (found := Run.open(parent.folder)).outcome.id == parent.id:
                return about_training(found)
        return parent.paragraph
    return ""


def about_training(run: Run) -> str:
    if run.is_packed and (run.files / METHODS_TEXT).exists():  # Its record no longer lists its scans.
        return (run.files / METHODS_TEXT).read_text("utf-8", "replace").strip()
    versions = run.record.versions
    software = f"StyleSeg {versions.get('styleseg', '')}".strip() + (
        f" on TensorFlow {versions['tensorflow']}" if "tensorflow" in versions else ""
    )
    title = METHODS[run.settings.method].title
    opening = f"Scans were segmented with {title}, as implemented in {software} (run {run.outcome.id})."
    if earlier := _about_the_parent(run):
        opening = f"{earlier} The training was then continued in {software}, which gave run {run.outcome.id}."
    return " ".join([opening, *_data(run), *_plan(run)])
