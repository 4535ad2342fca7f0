"""Play the user: put true labels in place of some training scans' predictions, go on training, and score the tests."""

import csv
import shutil
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measure import measure
from benchmarks.study import Study, options
from data_util.datasets.case import Case
from data_util.formats.label_maps import read_labels
from data_util.geometry.slices import slice_axis_of
from styleseg.run.folder import Run
from styleseg.scoring.summary import Row
from styleseg.study.opening import open_study

VARIANTS = ("suggested", "slices", "random", "from-nothing", "supervised")
SLICES = (0.25, 0.5, 0.75)  # of the way through the labels


def correct(path: Path, case: Case, run: Run, whole: bool) -> None:
    """Slices run across the thick axis or, with none, across the labels' longest."""
    predicted = read_labels(path)
    true = run.table.merge(read_labels(case.labels, on=predicted).data)
    if not whole:
        voxels = np.argwhere(true)
        axis = slice_axis_of(predicted.spacing)
        axis = int(np.ptp(voxels, axis=0).argmax()) if axis is None else axis
        low, high = voxels[:, axis].min(), voxels[:, axis].max()
        chosen = [round(low + share * (high - low)) for share in SLICES]
        mixed = predicted.data.copy()
        np.moveaxis(mixed, axis, 0)[chosen] = np.moveaxis(true, axis, 0)[chosen]
        true = mixed
    nib.save(predicted.as_image(true), path)


def continued(study: Study, run: Run, name: str, predicted: Path, cases: Sequence[Case], whole: bool) -> Row:
    folder = study.out / f"{name}-corrected"
    if not folder.exists():
        shutil.copytree(predicted, folder)
        for case in cases:
            correct(open_study(folder).path(case.name), case, run, whole)
    flags = "--from", run.folder, "--corrected", folder, "--out", study.out / name
    cost = measure(study.out / f"{name}.json", "train.py", *flags)
    return row(study, name, Run.open(study.out / name), cost, cases)


def row(study: Study, name: str, run: Run, cost: dict[str, float], cases: Sequence[Case] = ()) -> Row:
    corrected = " ".join(case.name for case in cases)
    return {"variant": name, "dice": study.dice(run), "seconds": round(cost["seconds"]), "corrected": corrected}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--draws", type=int, default=3, help="of random scans")
    args = parser.parse_args()
    study = Study(args)
    run, cost = study.train("default")
    rows, predicted, train = [row(study, "one-shot", run, cost)], study.out / "training-scans", run.split.train
    scans = [case.image for case in train]
    measure(predicted.with_suffix(".json"), "predict.py", *scans, "--run", run.folder, "--out", predicted)
    with (predicted / "qc.csv").open(encoding="utf-8") as file:
        files = {line["file"] for line in csv.DictReader(file) if line["correct_first"]}
    suggested = [case for case in train if str(case.image) in files]
    for variant in args.variants:
        if variant in ("suggested", "slices"):
            rows.append(continued(study, run, variant, predicted, suggested, whole=variant == "suggested"))
        elif variant == "random":
            for draw in range(args.draws):
                drawn = [train[at] for at in np.random.default_rng(draw).permutation(len(train))[: len(suggested)]]
                rows.append(continued(study, run, f"random-{draw}", predicted, drawn, whole=True))
        elif variant == "from-nothing":
            atlases = [case.name for case in (*run.split.atlases, *suggested)]
            rows.append(row(study, variant, *study.train(variant, atlases=atlases), suggested))
        else:
            rows.append(row(study, variant, *study.train(variant, method=variant)))
        study.report("corrections", rows)


if __name__ == "__main__":
    main()
