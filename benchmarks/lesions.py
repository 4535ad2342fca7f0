"""Anatomy and lesions, with each patient left out in turn. The dataset holds healthy scans with FreeSurfer's ids."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.measure import measure
from benchmarks.study import Study, mean_dice, options
from data_util.discover import Case
from data_util.patients import find_patients
from data_util.reading import read_labels, read_scan
from styleseg.inference.lesions import LesionSegmentation
from styleseg.inference.model import read_and_place
from styleseg.inference.segment import Segmentation
from styleseg.inference.tensors import Atlases
from styleseg.run import Run
from styleseg.scoring.summary import Row

LESION = 99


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


def pasted(run: Run, patient: Case, scans: int) -> dict[str, float]:
    """Tissue Dice outside an unseen tumour pasted into test scans, in the working space. The FLAIR is the patient's."""
    atlases, model = Atlases(run), run.load_model("joint-1")
    placed = read_and_place(run, patient.image, patient.flair, None)[1]
    tumour = run.space.classes((read_labels(patient.labels).data > 0).astype(np.uint8), placed.matrix) > 0
    healthy, pretrained, cotrained = (
        Segmentation(one.t1, atlases)
        for one in (model, *map(run.load_model, ("stages/anatomy-1", "stages/co-training-1")))
    )
    whole = LesionSegmentation(run, atlases, [model])
    results: dict[str, list[float]] = {}
    for case in run.cases("test")[:scans]:
        own = read_and_place(run, case.image, None, None)[1]
        true = run.space.classes(run.table.to_classes(read_labels(case.labels).data), own.matrix)
        t1 = np.where(tumour, placed.image[..., 0], own.image)
        answers = {
            "no tumour": healthy(own.image),
            "T1 branch, pretrained": pretrained(t1),
            "T1 branch, co-trained": cotrained(t1),
        }
        for name, steps in (("joint, not adapted", 0), ("joint, adapted", run.settings.adapt_steps)):
            whole.settings = replace(run.settings, adapt_steps=steps)
            answers[name] = whole(np.stack([t1, placed.image[..., 1]], -1))
        for name, (classes, _) in answers.items():
            results.setdefault(name, []).append(mean_dice(classes[~tumour], true[~tumour]))
    return {name: float(np.mean(dice)) for name, dice in results.items()}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--patients", type=Path, required=True, help="a folder a patient")
    parser.add_argument("--scans", type=int, default=3, help="how many test scans each tumour is pasted into")
    args = parser.parse_args()
    study, patients = Study(args), find_patients([args.patients], masks=True)[0]
    tumours, tissues = [], []
    for patient in patients:
        run, row = left_out(study, patient, [other for other in patients if other is not patient])
        tumours.append(row | {"tissue Dice, test scans": study.dice(run)})
        tissues.append({"pasted from": patient.name, **pasted(run, patient, args.scans)})
        study.report("tumours", tumours)
        study.report("pasted", tissues)


if __name__ == "__main__":
    main()
