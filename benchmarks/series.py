"""Ejection fractions from hearts stacked as series of two frames; and what a long series costs against its frames."""

import csv
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from benchmarks.measure import measure
from benchmarks.study import Study, mean_dice, options
from styleseg.run.folder import Run
from styleseg.scoring.summary import Row

ENDING, FRAMES = "_es", 30


def _load(path: object) -> Any:
    return nib.load(str(path))


def _save(frames: list[np.ndarray], like: nib.Nifti1Image, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.stack(frames, -1).squeeze(), like.affine), path)


def stack(diastoles: Path, systoles: Path, atlas: str, out: Path) -> None:
    """The atlas stays as it is. Of the training scans, no other labels are copied."""
    for part in ("imagesTr", "imagesTs", "labelsTs"):
        for path in sorted((systoles / part).glob(f"*{ENDING}.nii.gz")):
            name = path.name.replace(ENDING, "")
            images = [_load(one) for one in (diastoles / part / name, path)]
            if name != f"{atlas}.nii.gz":
                _save([np.asarray(one.dataobj) for one in images], images[0], out / part / name)
    for part in ("imagesTr", "labelsTr"):
        image = _load(diastoles / part / f"{atlas}.nii.gz")
        _save([np.asarray(image.dataobj)], image, out / part / f"{atlas}.nii.gz")


def fractions(run: Run, folder: Path, id_: int) -> list[Row]:
    with (folder / "changes.csv").open(encoding="utf-8") as file:
        ours = {
            row["scan"]: 100 * float(row["relative_change"]) for row in csv.DictReader(file) if int(row["id"]) == id_
        }
    rows = []
    for case in run.split.test:
        paths = folder / f"{case.name}.nii.gz", case.labels
        found, true = (np.asarray(_load(path).dataobj).astype(int) for path in paths)
        fraction = 100 * (1 - np.sum(true[..., 1] == id_) / np.sum(true[..., 0] == id_))
        dice = {f"Dice in frame {at + 1}": mean_dice(found[..., at], true[..., at]) for at in range(2)}
        rows.append(
            {"scan": case.name, "true": fraction, "ours": ours[case.name], "error": abs(ours[case.name] - fraction)}
            | dice
        )
    return [*rows, {"scan": "mean"} | {key: float(np.mean([row[key] for row in rows])) for key in list(rows[0])[1:]}]


def costs(study: Study, run: Run) -> list[Row]:
    """The frames are blends of one patient's two."""
    image = _load(run.split.test[0].image)
    ends = np.asarray(image.dataobj)
    for count in (FRAMES, 4 * FRAMES):
        frames = [(ends @ [1 - share, share]).astype(np.int16) for share in np.sin(np.linspace(0, np.pi, count))]
        _save(frames, image, study.out / f"a series of {count}" / "a.nii.gz")
        for index, frame in enumerate(frames if count == FRAMES else ()):
            _save([frame], image, study.out / f"{FRAMES} scans" / f"{index}.nii.gz")
    folders = [study.out / name for name in (f"{FRAMES} scans", f"a series of {FRAMES}", f"a series of {4 * FRAMES}")]
    return [
        {"input": one.name}
        | measure(Path(f"{one}.json"), "predict.py", one, "--run", run.folder, "--out", f"{one} out")
        for one in folders
    ]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument(
        "--systoles", type=Path, required=True, help=f"the same patients, with names ending in {ENDING}"
    )
    parser.add_argument("--id", type=int, default=3, help="the left ventricle's")
    args = parser.parse_args()
    study = Study(args)
    stack(Path(args.dataset), args.systoles, args.atlas, args.out / "stacked")
    run = study.train("series", dataset=args.out / "stacked")[0]
    study.report("fractions", fractions(run, study.predict(run, run.routes[0])[0], args.id))
    study.report("costs", costs(study, run))


if __name__ == "__main__":
    main()
