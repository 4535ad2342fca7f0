"""Test scans as they are, rotated by a right angle in their plane, and in the corner of a view twice as wide."""

from collections.abc import Callable

import nibabel as nib
import numpy as np

from benchmarks.measure import measure
from benchmarks.study import Study, mean_dice, options
from data_util.datasets.loading import read_labelled_case
from data_util.formats.label_maps import read_labels
from data_util.geometry.slices import slice_axis_of
from styleseg.study.opening import open_study

KEPT, HOPELESS = 0.03, 0.5  # in Dice
Change = Callable[[np.ndarray, list[int]], np.ndarray]  # of an array, given the two axes of its plane
CHANGES: dict[str, Change] = {
    "as it is": lambda array, plane: array,
    "rotated": lambda array, plane: np.rot90(array, axes=(plane[0], plane[1])),
    "in a corner": lambda array, plane: np.pad(array, [(0, n * (at in plane)) for at, n in enumerate(array.shape)]),
}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--scans", type=int, help="how many of the test scans (default: all)")
    args = parser.parse_args()
    study = Study(args)
    run, inputs, out = study.train("default")[0], study.out / "changed", study.out / "changed-predictions"
    inputs.mkdir(exist_ok=True)
    truths: dict[str, dict[str, np.ndarray]] = {change: {} for change in CHANGES}
    for case in [case for case in run.split.test if case.labels][: args.scans]:
        assert case.labels is not None
        scan, labels = read_labelled_case(case)
        axis = slice_axis_of(scan.spacing)
        plane = np.delete(range(3), 2 if axis is None else axis).tolist()
        for index, (name, change) in enumerate(CHANGES.items()):
            nib.save(nib.Nifti1Image(change(scan.data, plane), scan.affine), inputs / f"{case.name}-{index}.nii.gz")
            truths[name][f"{case.name}-{index}"] = change(run.table.merge(labels.data), plane)
    measure(out.with_suffix(".json"), "predict.py", inputs, "--run", run.folder, "--out", out)
    outputs, rows = open_study(out), []
    flags = {record.name: bool(record.prediction.worst["flag"]) for record in outputs.scans()}
    dice = {
        name: np.array([mean_dice(read_labels(outputs.path(scan)).data, true) for scan, true in own.items()])
        for name, own in truths.items()
    }
    for name, own in truths.items():
        flagged, lost = np.array([flags[scan] for scan in own]), dice[name] < dice["as it is"] - KEPT
        counts = {
            "flagged": flagged,
            f"lost over {KEPT}": lost,
            "of those, unflagged": lost & ~flagged,
            f"under {HOPELESS}, unflagged": (dice[name] < HOPELESS) & ~flagged,
        }
        rows.append({"scans": name, "dice": dice[name].mean(), **{key: int(one.sum()) for key, one in counts.items()}})
    study.report("robustness", rows)


if __name__ == "__main__":
    main()
