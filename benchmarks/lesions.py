"""Anatomy and lesions, with each patient left out in turn. The dataset holds healthy scans with FreeSurfer's ids."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.measure import measure
from benchmarks.study import Study, mean_dice, options, read_and_place
from data_util.datasets.case import Case
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import scale
from data_util.geometry.resample import classes_at, resample, resample_classes
from styleseg.inference.predictor import Segment
from styleseg.inference.segment import Segmentation
from styleseg.inference.tensors import Atlases
from styleseg.methods.lesions.patients import find_patients
from styleseg.methods.lesions.predictor import LesionSegmentation
from styleseg.planning.presets import PAPER
from styleseg.run.folder import Run, stage_model
from styleseg.scoring.summary import Row

LESION = 99
PUSH, PUSH_FADES, HELD_BY_SKULL = 10.0, 25.0, 12.0  # mm: at the tumour's rim, to 1/e, and from the brain's surface
OEDEMA, OEDEMA_FADES = 0.3, 8.0  # the share of the T1's brightness that is lost at the rim, and mm to 1/e
BALLS_ML = 40, 15, 6, 3, 1.5, 0.8, 0.4, 0.25, 0.15, 0.1
LEVELS = {"faint": 0.85, "bright": 1.05}  # in a FLAIR whose median is 0.5


def left_out(study: Study, patient: Case, others: list[Case]) -> tuple[Run, Row]:
    folder = study.out / f"without-{patient.name}-patients"
    for case in others:
        if not (link := folder / case.name).exists():
            folder.mkdir(parents=True, exist_ok=True)
            link.symlink_to(case.image.parent)
    flags = "--method", "anatomy-lesion", "--merge", "tissues", "--lesions", folder, "--lesion-id", LESION
    run, training = study.train(f"without-{patient.name}", *flags)
    out = study.out / patient.name
    cost = measure(out / "cost.json", "predict.py", *patient.scans, "--run", run.folder, "--out", out, "--overwrite")
    ours, true = read_labels(next(out.glob("*.nii.gz"))), read_labels(patient.labels).data > 0
    middle = ndimage.center_of_mass(read_scan(patient.image).data > 0)[0]
    healthy_side = (np.arange(len(true)) < middle) != (ndimage.center_of_mass(true)[0] < middle)
    found = ours.data == LESION
    return run, {
        "patient": patient.name,
        "dice": mean_dice(found, true),
        "false, healthy side (ml)": float((found & ~true)[healthy_side].sum() * ours.voxel_mm3 / 1000),
        "training (s)": round(training["seconds"]),
        "training (GiB)": f"{training['gib']:.1f}",
        "prediction (s)": round(cost["seconds"]),
    }


def _balls(flair: np.ndarray, spacing: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Numbered from 1, at random places in the tissue, and apart from each other."""
    balls, room = np.zeros(flair.shape, np.uint8), ndimage.distance_transform_edt(flair > 0, spacing) - 3
    for number, ml in enumerate(BALLS_ML, start=1):
        radius = np.cbrt(ml * 1000 * 3 / (4 * np.pi))
        centre = rng.choice(np.argwhere((room > radius + 3) & (flair > 0.35)))
        distance = np.linalg.norm((np.moveaxis(np.indices(flair.shape), 0, -1) - centre) * spacing, axis=-1)
        balls[distance <= radius], room = number, np.minimum(room, distance - radius - 3)
    return balls


def ten_lesions(run: Run, patient: Case) -> Row:
    """How many balls are mostly found, in the patient's FLAIR with its healthy half mirrored over the tumour."""
    placed, rng = read_and_place(run, *patient.scans)[1], np.random.default_rng(0)
    t1, own_side, other_side = (placed.image[..., channel] for channel in range(3))
    tumour, half = run.space.classes(read_labels(patient.labels).data > 0, placed.matrix), len(t1) / 2
    is_ill = (np.arange(len(t1)) < half) == (ndimage.center_of_mass(tumour)[0] < half)
    flair = np.where(is_ill[:, None, None], other_side, own_side)
    balls, segment = (
        _balls(flair, run.space.spacing, rng),
        LesionSegmentation(Atlases(run.trained), [run.load_model("joint-1")]),
    )
    share, row = ndimage.gaussian_filter((balls > 0).astype(np.float32), 0.7), {}
    for name, level in LEVELS.items():
        pasted = flair + share * (level + rng.normal(0, 0.02, flair.shape) - flair)
        found = segment(np.stack([t1, pasted, pasted[::-1]], -1, dtype=np.float32))[0] == segment.lesion
        row[f"{name} balls found"] = int(np.sum(ndimage.mean(found, balls, range(1, len(BALLS_ML) + 1)) > 0.5))
    return row


def _disturbed(t1: np.ndarray, true: np.ndarray, tumour: np.ndarray, spacing: np.ndarray) -> list[np.ndarray]:
    """A T1 and its classes under mass effect and oedema. On purpose, this is not the model that training uses."""
    outside, inside, depth = (ndimage.distance_transform_edt(m, spacing) for m in (~tumour, tumour, t1 > 0))
    outwards = np.array(np.gradient(ndimage.gaussian_filter(outside - inside, 4 / spacing), *spacing))
    push = PUSH * np.exp(-outside / PUSH_FADES) * np.minimum(ndimage.gaussian_filter(depth, 2) / HELD_BY_SKULL, 1)
    points = np.indices(t1.shape) - push * outwards / spacing[:, None, None, None]
    moved = ndimage.map_coordinates(t1, points, order=1) * (1 - OEDEMA * np.exp(-outside / OEDEMA_FADES))
    return [moved, classes_at(true, points)]


def _paste(run: Run, patient: Case, case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A test scan with the patient's tumour and FLAIR, read as any patient is: its channels, classes and tumour."""
    source = read_and_place(run, *patient.scans)[1]
    scan, own = read_and_place(run, case.image)
    to_working, shape = np.linalg.inv(own.matrix), scan.data.shape
    tumour = resample_classes(read_labels(patient.labels).data > 0, source.matrix @ to_working, shape)
    t1, flair = (resample(source.image[..., channel].copy(), to_working, shape) for channel in (0, 1))
    true = run.table.to_classes(read_labels(case.labels).data)
    around, true = _disturbed(scale(scan).data, true, tumour > 0, scan.spacing)
    t1 = np.where((tumour > 0) & (around > 0), t1, around).astype(np.float32)
    placed = read_and_place(run, nib.Nifti1Image(t1, scan.affine), nib.Nifti1Image(flair, scan.affine))[1]
    return placed.image, run.space.classes(true, placed.matrix), run.space.classes(tumour, placed.matrix) > 0


def _untouched(run: Run, case: Case) -> tuple[np.ndarray, np.ndarray]:
    """A test scan with no tumour, and its classes."""
    placed = read_and_place(run, case.image)[1]
    return placed.image, run.space.classes(run.table.to_classes(read_labels(case.labels).data), placed.matrix)


def ablations(run: Run, patient: Case, cases: list[Case]) -> list[Row]:
    """In the working space: Dice of the patient's tumour, and of the tissues around it once pasted into `cases`."""
    atlases = Atlases(run.trained)
    pretrained = run.load_model(stage_model("lesion-1"))
    final = run.load_model("joint-1")
    alone, whole = Segmentation(pretrained.t1, atlases), LesionSegmentation(atlases, [final])
    placed = read_and_place(run, *patient.scans)[1]
    tumour = run.space.classes(read_labels(patient.labels).data > 0, placed.matrix)
    scans = [_paste(run, patient, case) for case in cases]
    healthy = [_untouched(run, case) for case in cases]

    called = [whole(image)[0] == whole.lesion for image, _, _ in scans]

    def tissues(segment: Segment) -> Row:
        """The second figure also leaves out what the whole method calls lesion, so only the anatomy is compared."""
        dice = []
        for (image, true, mask), found in zip(scans, called, strict=True):
            ours = segment(image)[0]
            dice.append([mean_dice(ours[outside], true[outside]) for outside in (~mask, ~mask & ~found)])
        return dict(zip(("tissues", "also outside the predicted lesion"), np.mean(dice, axis=0), strict=True))

    def without_a_tumour(segment: Segment) -> Row:
        return {"tissues": np.mean([mean_dice(segment(image)[0], true) for image, true in healthy])}

    rows: list[Row] = [
        {"model": "no tumour, T1 branch alone", **without_a_tumour(alone)},
        {"model": "no tumour", **without_a_tumour(whole)},
        {"model": "T1 branch alone", **tissues(lambda image: alone(image[..., 0]))},
    ]
    steps = {"pretraining alone": (pretrained, 0)}
    if run.settings.lesions.paste_steps:
        steps["with plain steps on pasted lesions"] = run.load_model(stage_model("pasting-1")), 0
    steps["with co-training and joint training"] = final, 0
    for name, (model, count) in (steps | {"with adaptation": (final, PAPER["adapt_steps"])}).items():
        whole.models, whole.settings = [model], replace(run.settings.lesions, adapt_steps=count)
        found = whole(placed.image)[0] == whole.lesion
        rows.append({"model": name, **tissues(whole), "tumour": mean_dice(found, tumour)})
    return [{"patient": patient.name, **row} for row in rows]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--patients", type=Path, required=True, help="a folder a patient")
    parser.add_argument("--scans", type=int, default=2, help="how many test scans each tumour is pasted into")
    args = parser.parse_args()
    study, patients = Study(args), find_patients([args.patients], masks=True)[0]
    tumours, parts = [], []
    for index, patient in enumerate(patients):
        run, row = left_out(study, patient, [other for other in patients if other is not patient])
        tumours.append(row | ten_lesions(run, patient) | {"tissue Dice, test scans": study.dice(run)})
        parts += ablations(run, patient, (run.split.test * len(patients))[index * args.scans :][: args.scans])
        study.report("tumours", tumours)
        study.report("ablations", parts)


if __name__ == "__main__":
    main()
