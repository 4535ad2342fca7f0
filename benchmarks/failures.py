"""Runs that fail on purpose. Each should get a warning, and its wrong scans a flag."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.measure import measure
from benchmarks.study import Study, mean_dice, options
from data_util.datasets.case import Case
from data_util.datasets.layouts import open_dataset
from data_util.datasets.loading import read_labelled_case
from data_util.formats.label_maps import read_labels
from styleseg.scoring.summary import Row
from styleseg.study.opening import open_study

VARIANTS = ("default", "wrong-atlas", "shuffled-labels", "too-short", "two-cohorts")
SCANS, WRONG, GOOD = 20, 0.5, 0.8  # of each cohort; and Dice
TOO_SHORT = {"iterations": 1, "reg_steps": 3, "seg_steps": 5, "localiser_steps": 5}


def _resized(case: Case, like: Case, folder: Path) -> Case:
    """On the grid of `like`, so that no check of sizes refuses it before training."""
    assert case.labels is not None and like.labels is not None
    grid, paths = read_labelled_case(like)[0], []
    for part, volume, order in zip(("", "_seg"), read_labelled_case(case), (1, 0), strict=True):
        data = ndimage.zoom(volume.data, np.divide(grid.data.shape, volume.data.shape), order=order)
        paths.append(folder / f"other_{case.name}{part}.nii.gz")
        nib.save(grid.as_image(data), paths[-1])
    return Case(f"other_{case.name}", *paths)  # type: ignore[arg-type]


def _shuffled(atlas: Case, folder: Path) -> Case:
    """The atlas with its labels' slices in a random order, and moved aside by half their extent."""
    labels = read_labels(atlas.labels)
    ids = labels.data[..., np.random.default_rng(0).permutation(labels.data.shape[2])]
    moved = np.roll(ids, np.ptp(np.nonzero(ids)[0]) // 2, axis=0)
    nib.save(labels.as_image(moved), path := folder / "shuffled.nii.gz")
    return Case(atlas.name, atlas.image, path)


def failing(study: Study, name: str, atlas: Case, own: list[Case], others: list[Case]) -> Row:
    inputs, scans = study.out / f"{name}-inputs", study.out / f"{name}-inputs" / "scans"
    scans.mkdir(parents=True, exist_ok=True)
    cases = own + [_resized(case, atlas, inputs) for case in others[:SCANS] if name == "two-cohorts"]
    for case in cases:
        shutil.copy(case.image, scans)
    given = {"wrong-atlas": _resized(others[0], atlas, inputs), "shuffled-labels": _shuffled(atlas, inputs)}
    atlas, settings = given.get(name, atlas), TOO_SHORT if name == "too-short" else {}
    run = study.train(name, "--atlas-labels", atlas.labels, dataset=scans, atlases=[str(atlas.image)], **settings)[0]
    outputs = open_study(study.out / f"{name}-predictions")
    measure(study.out / f"{name}-predictions.json", "predict.py", scans, "--run", run.folder, "--out", outputs.folder)
    flags = {record.name: bool(record.prediction.worst["flag"]) for record in outputs.scans()}
    dice = {
        case.name: mean_dice(read_labels(outputs.path(case.name)).data, read_labels(case.labels).data) for case in own
    }
    dice = {name: dice.get(name, 0.0) for name in flags}  # Whatever is labelled in another organ is wrong.
    groups = {
        f"under {WRONG}": [flags[n] for n in dice if dice[n] < WRONG],
        f"over {GOOD}": [flags[n] for n in dice if dice[n] > GOOD],
    }
    assert run.outcome.verdict is not None
    return (
        {"run": name, "dice": float(np.mean(list(dice.values()))), "warned": bool(run.warning)}
        | {f"flagged {key}": f"{sum(group)} of {len(group)}" for key, group in groups.items()}
        | run.outcome.verdict.evidence
    )


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--other", required=True, help="a labelled dataset of another organ")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=VARIANTS)
    args = parser.parse_args()
    study, (cases, others) = Study(args), (open_dataset(one, None).train for one in (args.dataset, args.other))
    atlas = next((case for case in cases if case.name == args.atlas), cases[0])
    own = [case for case in cases if case != atlas][:SCANS]
    study.report("failures", [failing(study, name, atlas, own, others) for name in args.variants])


if __name__ == "__main__":
    main()
