"""Dice by iteration, budget, number, choice or sparseness of atlases, method, ablation, or `paper` preset."""

from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure

from benchmarks.fill import thinned
from benchmarks.study import Study, options, scores, stage_dice
from data_util.datasets.layouts import open_dataset
from data_util.datasets.loading import read_case
from data_util.formats.label_maps import read_labels
from data_util.geometry.slices import slice_axis_of
from data_util.labels.between import interpolated
from styleseg.methods import METHODS, hooks_of
from styleseg.planning.atlas_choice import rank
from styleseg.run.folder import Run, stage_model
from styleseg.scoring.comparison import paired_p
from styleseg.scoring.summary import Row, overall

MOST_SCORED = 40  # training scans
ABLATIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "no-style": {"style": "none"},
    "ist": {"style": "ist"},
    "no-cgd": {"cgd_weight": 0.0},
}


def segmentations(run: Run) -> list[str]:
    """The stage at which each iteration's U-Net is done."""
    from styleseg.methods.parts.segmenter import phase_name

    names = map(phase_name, range(1, run.settings.schedule.iterations + 1))
    return [name for name in names if (run.folder / f"{stage_model(name)}.keras").exists()]


def iterations(study: Study) -> list[Row]:
    run = study.train("default")[0]
    by_stage = stage_dice(run, segmentations(run), run.split.test)
    return [{"iteration": i, "dice": dice} for i, dice in enumerate(by_stage, start=1)]


def budgets(study: Study) -> list[Row]:
    """From one label and from every label. It also draws the two curves, in budgets.png."""
    rows: list[Row] = []
    axes = (figure := Figure(figsize=(5, 3.5), layout="constrained")).subplots()
    for method in ("styleseg-v2", "supervised"):
        for minutes in study.args.minutes:
            run, cost = study.train(f"{method}-{minutes:g}", method=method, minutes=minutes)
            rows.append({"method": method, "budget": minutes, "minutes": cost["seconds"] / 60, "dice": study.dice(run)})
        points = sorted((row["minutes"], row["dice"]) for row in rows if row["method"] == method)
        axes.plot(*zip(*points, strict=True), marker="o", label=method)
    axes.set(xlabel="minutes of training", ylabel="test Dice", xscale="log")
    axes.legend()
    figure.savefig(study.out / "budgets.png", dpi=120)
    return rows


def atlases(study: Study) -> list[Row]:
    """The suggested atlas alone, and with the next best."""
    names = [case.name for case, _ in rank(open_dataset(study.args.dataset, None).train, None)]
    return [
        {"atlases": count, "dice": study.dice(study.train(f"best-{count}", atlases=names[:count])[0])}
        for count in (1, 2, 4)
    ]


def candidates(study: Study) -> list[Row]:
    """Single atlases at even steps down the ranking of `--suggest-atlas`, by their Dice on the other training scans."""
    ranking, rows = rank(open_dataset(study.args.dataset, None).train, None), []
    for place in np.linspace(0, len(ranking) - 1, study.args.candidates).round().astype(int).tolist():
        case, score = ranking[place]
        run = study.train("default" if case.name == study.args.atlas else case.name, atlases=[case.name])[0]
        dice = stage_dice(run, segmentations(run)[-1:], run.split.train)[0]
        rows.append({"place": place + 1, "atlas": case.name, "correlation": score, "dice": dice})
    return rows


def others(study: Study) -> list[Row]:
    """The first training scans by name as the atlas, in place of `--atlas`. None is chosen by any measure."""
    names = sorted(case.name for case in open_dataset(study.args.dataset, None).train)
    rows = []
    for name in [name for name in names if name != study.args.atlas][: study.args.others]:
        run = study.train(name, atlases=[name])[0]
        summary = overall(scores(run, study.predict(run, run.routes[0])[0]))
        rows.append(
            {"atlas": name, "placing": run.settings.space.placing, "warned": bool(run.warning)}
            | {key: value for key, value in summary.items() if key.startswith(("dice", "worst"))}
        )
    return rows


def sparse(study: Study) -> list[Row]:
    """The atlas labelled on its first and last slice and one in `--every`, and filled as in the workbench."""
    run = study.train("default")[0]
    labels = read_labels(run.split.atlases[0].labels)
    axis = slice_axis_of(labels.spacing)
    axis = 2 if axis is None else axis
    image = read_case(run.split.atlases[0]).data
    filled = interpolated(thinned(labels.data, axis, study.args.every), image, axis, labels.spacing)
    path = study.out / "filled.nii.gz"
    nib.save(labels.as_image(filled), path)
    from_filled = study.train("sparse", "--atlas-labels", path)[0]
    return [{"atlas": name, "dice": study.dice(one)} for name, one in (("whole", run), ("filled", from_filled))]


def methods(study: Study) -> list[Row]:
    """Each by its better route. p is Wilcoxon's on Dice, against the first method."""
    trained = {
        name: study.train("default" if name == "styleseg-v2" else name, method=name) for name in study.args.methods
    }
    scored = {name: scores(run, study.predict(run, run.routes[0])[0]) for name, (run, _) in trained.items()}
    first = study.args.methods[0]
    return [
        {
            "method": name,
            **{key: overall(rows)[key] for key in ("dice", "dice_sd", "hd95", "hd95_sd")},
            "p": None if name == first else paired_p(rows, scored[first]),
            "minutes": f"{trained[name][1]['seconds'] / 60:.1f}",
        }
        for name, rows in scored.items()
    ]


def ablations(study: Study) -> list[Row]:
    """The default without each of the paper's ideas. Settings are chosen by the first figure, never the second."""
    rows = []
    for name, settings in ABLATIONS.items():
        run = study.train(name, **settings)[0]
        training = stage_dice(run, segmentations(run)[-1:], run.split.train[:MOST_SCORED])[0]
        rows.append({"variant": name, "training scans": training, "test scans": study.dice(run)})
    return rows


def paper(study: Study) -> list[Row]:
    """The published networks and settings. Give a schedule and a grid that the machine can bear with `--set`."""
    run, cost = study.train("paper", preset="paper")
    dice = {route: overall(scores(run, study.predict(run, route)[0]))["dice"] for route in run.routes}
    return [{**dice, "minutes": f"{cost['seconds'] / 60:.1f}", "peak GiB": f"{cost['gib']:.1f}"}]


def main() -> None:
    studies = {
        study.__name__: study
        for study in (iterations, budgets, atlases, candidates, others, sparse, methods, ablations, paper)
    }
    parser = options(__doc__)
    parser.add_argument("--study", choices=studies, required=True)
    parser.add_argument("--minutes", type=float, nargs="+", default=[3, 0, 30], help="budgets. 0 is the usual plan")
    parser.add_argument("--every", type=int, default=3, help="one slice in so many is labelled")
    parser.add_argument("--others", type=int, default=3, help="how many other atlases to try")
    parser.add_argument("--candidates", type=int, default=4, help="how many single atlases to try")
    parser.add_argument(
        "--methods", nargs="+", default=[name for name in METHODS if not hooks_of(name).takes_extra_set]
    )
    args = parser.parse_args()
    study = Study(args)
    study.report(args.study, studies[args.study](study))


if __name__ == "__main__":
    main()
