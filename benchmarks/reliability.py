"""How far the signs that need no labels hold: the confidence map, the quality score and repeated volumes."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import styleseg
from benchmarks.study import Study, options, read_and_place
from data_util.formats.label_maps import read_labels
from network.filters import resize
from network.warp import grid
from styleseg.inference.register import Registration
from styleseg.inference.tensors import Atlases, volume
from styleseg.methods.parts.patches import Cut
from styleseg.run.folder import Run, stage_model
from styleseg.scoring.pairs import Pair, score_pairs
from styleseg.scoring.summary import by_scan
from styleseg.study.opening import open_study


class ConfidenceMap(NamedTuple):
    """Over the voxels that the warp or the truth labels. `auroc` is how well a low confidence marks wrong labels."""

    mean: float
    auroc: float


def first_confidence_map(run: Run, wide: bool = False) -> ConfidenceMap:
    """That of the first iteration, averaged over the test scans."""
    atlases, shape, by_case = Atlases(run.trained), run.space.shape, []
    registration = Registration(atlases, run.load_model(stage_model("registration-0")))
    for case in run.split.test:
        placed = read_and_place(run, case.image)[1]
        true = run.space.classes(run.table.to_classes(read_labels(case.labels).data), placed.matrix)
        field, confidence = registration.with_confidence(0, volume(placed.image), wide=wide)
        cut = Cut(grid(shape), shape).through(registration.in_working_voxels(field))
        warped = cut.classes(atlases.classes[0])[0, ..., 0].numpy()
        confidence = resize(confidence, shape)[0, ..., 0].numpy()
        right, wrong = confidence[(warped == true) & (true > 0)], confidence[warped != true]
        auroc = stats.mannwhitneyu(right, wrong).statistic / right.size / wrong.size
        by_case.append((np.concatenate([right, wrong]).mean(), auroc))
    return ConfidenceMap(*np.mean(by_case, axis=0).tolist())


def rescan_differences(run: Run, pairs: list[str]) -> np.ndarray:
    """|a − b| over their mean, in percent, (pairs, structures)."""
    model, volumes = styleseg.load(run.folder), []
    for file in (file for pair in pairs for file in pair.split(",")):
        labels = read_labels(model.predict(Path(file)))
        volumes.append([(labels.data == id_).sum() * labels.voxel_mm3 for id_ in model.labels])
    first, second = np.array(volumes[::2]), np.array(volumes[1::2])
    return 200 * np.abs(first - second) / (first + second)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--rescans", nargs="*", default=[], metavar="FILE,FILE", help="two scans of one person")
    args = parser.parse_args()
    study = Study(args)
    run = study.train("default")[0]
    outputs = open_study(study.predict(run, "segmentation")[0])
    pairs = [Pair(case.name, outputs.path(case.name), case.labels) for case in run.split.test if case.labels]
    dice = {scan["scan"]: scan["dice"] for scan in by_scan(score_pairs(pairs, {}, run.table, None))}
    qc = {record.name: record.prediction.worst for record in outputs.scans()}
    figures = {
        "confidence map, AUROC": first_confidence_map(run).auroc,
        "its wide form, which teaches": first_confidence_map(run, wide=True).auroc,
        "quality against Dice, Spearman": float(
            stats.spearmanr([qc[name]["quality"] for name in dice], list(dice.values()))[0]
        ),
        "test scans flagged": f"{sum(one['flag'] for one in qc.values())} of {len(qc)}",
    }
    if args.rescans:
        differences = rescan_differences(run, args.rescans).mean(axis=0)
        figures["volume change between visits, mean over structures (%)"] = float(differences.mean())
        figures[f"the same for the worst, {run.table.names[1 + differences.argmax()]} (%)"] = float(differences.max())
    study.report("reliability", [{"figure": name, "value": value} for name, value in figures.items()])


if __name__ == "__main__":
    main()
