"""Time and memory at full size, and as cohorts and scans grow. The dataset holds brains with FreeSurfer's ids."""

import contextlib
import re
from pathlib import Path

from benchmarks import stand_ins
from benchmarks.measure import measure
from benchmarks.study import Study, mean_dice, options
from data_util.datasets.case import Case
from data_util.datasets.layouts import open_dataset
from data_util.formats.label_maps import read_labels
from styleseg.run.folder import Run
from styleseg.scoring.summary import Row

# Every stage runs, briefly. Long training would only hide the costs that grow.
SHORT = {"iterations": 1, "reg_steps": 10, "seg_steps": 40, "pool": 2, "refine_steps": 5, "self_training_rounds": [1]}


def _brains(study: Study) -> list[Case]:
    """The atlas first."""
    data = open_dataset(study.args.dataset, None)
    return sorted([*data.train, *data.test], key=lambda case: case.name != study.args.atlas)


def _row(job: str, cost: dict[str, float]) -> Row:
    return {"job": job, "seconds": round(cost["seconds"]), "peak GiB": f"{cost['gib']:.2f}"}


def _predict(study: Study, name: str, run: Run, *scans: Path) -> dict[str, float]:
    out = study.out / name
    return measure(study.out / f"{name}.json", "predict.py", *scans, "--run", run.folder, "--out", out, "--overwrite")


def steps(study: Study) -> list[Row]:
    """A few steps of each phase of the `paper` preset, at 128³."""
    data = stand_ins.decathlon(study.out / "data" / "three", stand_ins.copies(_brains(study), 3))
    run, cost = study.train(
        "paper", dataset=data, atlases=["case_0"], preset="paper", iterations=1, reg_steps=3, seg_steps=3
    )
    paces = re.findall(r"\] (.+): done .* ([\d.]+) s per ", (study.out / "paper.log").read_text())
    return [
        *({"figure": f"{stage}, seconds each", "value": seconds} for stage, seconds in paces),
        *({"figure": f"{name}, parameters", "value": count} for name, count in run.outcome.models.items()),
        {"figure": "peak GiB", "value": f"{cost['gib']:.1f}"},
    ]


def oasis(study: Study) -> list[Row]:
    """The three bare commands, on a tree that imitates neurite-OASIS."""
    home = (study.out / "oasis").absolute()
    stand_ins.oasis(home / "data" / "oasis", _brains(study))
    config = study.config("oasis", **SHORT).absolute()
    commands = {"train": ["--dataset", "oasis", "--iterations", 3, "--config", config], "predict": [], "eval": []}
    with contextlib.chdir(home):
        return [_row(name, measure(home / f"{name}.json", f"{name}.py", *flags)) for name, flags in commands.items()]


def cohorts(study: Study) -> list[Row]:
    rows = []
    for count in (16, 160):
        data = stand_ins.decathlon(study.out / "data" / f"{count}", stand_ins.copies(_brains(study), count))
        run, cost = study.train(f"train-{count}", dataset=data, atlases=["case_0"], **SHORT)
        cache = sum(path.stat().st_size for path in run.cache.iterdir()) / len(run.split.train)
        rows.append(_row(f"train on {count}, with {cache / 1e6:.1f} MB of cache a scan", cost))
    for count in (6, 30):
        scans = [case.image for case in run.split.train[:count]]
        rows.append(_row(f"predict {count}", _predict(study, f"predict-{count}", run, *scans)))
    return rows


def large(study: Study) -> list[Row]:
    """Dice is that of a few training steps: it shows only that the result lands in the right place."""
    rows = []
    for name, scans in (("ct", stand_ins.ct_phantoms(2)), ("fine-brain", stand_ins.fine_brains(_brains(study)[:2]))):
        data = stand_ins.decathlon(study.out / "data" / name, scans)
        run, training = study.train(name, dataset=data, atlases=["case_0"], **SHORT)
        cost = _predict(study, f"predict-{name}", run, data / "imagesTr" / "case_1.nii.gz")
        ours, true = (read_labels(f / "case_1.nii.gz").data for f in (study.out / f"predict-{name}", data / "truth"))
        sizes = {"labels": len(run.table) - 1, "working grid": " x ".join(map(str, run.space.shape))}
        rows.append(
            _row(name, cost) | sizes | {"dice": mean_dice(ours, true), "training GiB": f"{training['gib']:.1f}"}
        )
    return rows


def main() -> None:
    studies = {study.__name__: study for study in (steps, oasis, cohorts, large)}
    parser = options(__doc__)
    parser.add_argument("--study", choices=studies, nargs="+", default=list(studies))
    args = parser.parse_args()
    study = Study(args)
    for name in args.study:
        study.report(name, studies[name](study))


if __name__ == "__main__":
    main()
