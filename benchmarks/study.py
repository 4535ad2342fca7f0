"""What the benchmarks share: their options, and training and scoring a variant once."""

import argparse
import functools
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import machine, measure
from data_util.datasets.case import Case
from data_util.datasets.loading import together
from data_util.files.atomic import write_text
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.space import Placed
from data_util.volume import Volume
from styleseg.inference.signals import overlaps, sizes
from styleseg.methods import hooks_of
from styleseg.methods.hooks import Placer
from styleseg.run.folder import Run, stage_model
from styleseg.scoring import tables
from styleseg.scoring.pairs import Pair, score_pairs
from styleseg.scoring.summary import Row, overall


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("dataset", help="a labelled dataset, as for train.py")
    parser.add_argument("--atlas", help="a case's name (default: the most typical)")
    parser.add_argument("--out", type=Path, required=True, help="finished parts found here are not run again")
    parser.add_argument("--set", type=json.loads, default={}, metavar="JSON", help="settings for every run")
    return parser


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.out = args, args.out

    def config(self, name: str, **settings: Any) -> Path:
        path = self.out / f"{name}.toml"
        write_text(path, "".join(f"{key} = {json.dumps(value)}\n" for key, value in (self.args.set | settings).items()))
        return path

    def train(
        self, name: str, *flags: object, dataset: Path | None = None, atlases: Sequence[str] = (), **settings: Any
    ) -> tuple[Run, dict[str, float]]:
        """A finished run, and what it cost."""
        named = [word for atlas in atlases or filter(None, [self.args.atlas]) for word in ("--atlas", atlas)]
        inputs = "--dataset", dataset or self.args.dataset, *named, "--config", self.config(name, **settings)
        cost = measure(self.out / f"{name}.json", "train.py", *inputs, "--out", self.out / name, *flags)
        return Run.open(self.out / name), cost

    def predict(self, run: Run, route: str) -> tuple[Path, dict[str, float]]:
        """The test scans' label maps, and what they cost."""
        folder = self.out / f"{run.folder.name}-{route}"
        return folder, measure(
            folder.with_name(f"{folder.name}.json"),
            "predict.py",
            "--run",
            run.folder,
            "--using",
            route,
            "--out",
            folder,
            "--overwrite",
        )

    def peer(self, run: Run, script: str, name: str, *first: str, python: str = sys.executable) -> dict[str, float]:
        """What it costs a peer's `script` to carry the atlas's labels to the test scans, into the folder `name`."""
        atlas, scans = run.split.atlases[0], [f"{case.name}={case.image}" for case in run.split.test]
        arguments = *first, atlas.image, atlas.labels, self.out / name, *scans
        return measure(self.out / f"{name}.json", f"benchmarks/{script}", *arguments, python=python)

    def dice(self, run: Run) -> float:
        return overall(scores(run, self.predict(run, run.routes[0])[0]))["dice"]

    def report(self, name: str, rows: Sequence[Row]) -> None:
        text = f"{tables.markdown(rows)}\nMeasured on: {machine()}\n"
        (self.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(text)


@functools.cache
def _placer(run: Run) -> Placer:
    return hooks_of(run.settings.method).placer(run)


def read_and_place(run: Run, *sources: Any) -> tuple[Volume, Placed]:
    """A scan as it is, and with any further channels in the working space."""
    scan = together([read_scan(source) for source in sources])
    return scan, _placer(run)(scan)


def scores(run: Run, folder: Path) -> list[Row]:
    """A row for each structure of the test scans that have a label map in `folder`. They are kept there."""
    record = folder / "scores.json"
    if not record.exists():
        pairs = [Pair(case.name, folder / f"{case.name}.nii.gz", case.labels) for case in run.split.test if case.labels]
        rows = score_pairs([pair for pair in pairs if pair.predicted.exists()], {}, run.table, None)
        record.write_text(json.dumps(rows))
    return json.loads(record.read_text())


def dice_by_structure(ours: np.ndarray, true: np.ndarray, count: int) -> np.ndarray:
    """(count - 1,), and NaN where `true` lacks one. Far quicker than the full scores, which include distances."""
    return np.where(sizes(true, count) > 0, overlaps(ours, true, count), np.nan)


def mean_dice(ours: np.ndarray, true: np.ndarray) -> float:
    return float(np.nanmean(dice_by_structure(ours, true, max(int(ours.max()), int(true.max())) + 1)))


def stage_scores(run: Run, stages: Sequence[str], cases: Sequence[Case], route: str = "segmentation") -> np.ndarray:
    """Dice on the cases' own grids, (stages, cases, structures), for the `route`'s network as each stage left it."""
    from styleseg.inference.predictor import Predictor

    model = "segmenter" if route == "segmentation" else "registrar"
    predictors = [Predictor(run.trained.with_networks({model: run.load_model(stage_model(stage))})) for stage in stages]
    dice = np.empty((len(stages), len(cases), len(run.table) - 1))
    for at, case in enumerate(cases):
        (scan, placed), true = read_and_place(run, case.image), run.table.to_classes(read_labels(case.labels).data)
        for stage, predictor in enumerate(predictors):
            ours = predictor.own_grid(scan, placed, predictor.infer(placed, route), route)[0]
            dice[stage, at] = dice_by_structure(ours, true, len(run.table))
    return dice


def stage_dice(run: Run, stages: Sequence[str], cases: Sequence[Case]) -> list[float]:
    """The U-Net's mean Dice at the end of each of `stages`."""
    return np.nanmean(stage_scores(run, stages, cases), axis=2).mean(axis=1).tolist()
