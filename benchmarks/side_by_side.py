"""Copied labels, affine alignment, ANTs, Greedy, our registration and our segmentation, on a dataset's test scans."""

import json

import numpy as np

from benchmarks.measure import measure
from benchmarks.study import Study, options, scores
from styleseg.scoring.summary import mean, overall
from styleseg.study.opening import open_study


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--ants", nargs="*", default=["default", "cc"], help="ANTs settings to run (default: both)")
    parser.add_argument("--no-greedy", action="store_true")
    parser.add_argument("--routes", nargs="+", default=["registration", "segmentation"])
    args = parser.parse_args()
    study = Study(args)
    run, training = study.train("default")
    entries = []
    for name in ("copied labels", "affine alignment"):
        folder = study.out / name.split()[0]
        cost = measure(folder.with_suffix(".json"), "benchmarks/floors.py", folder.name, run.folder, folder)
        entries.append((name, folder, cost, 0.0))
    if not args.no_greedy:
        entries.append(("Greedy", study.out / "greedy", study.peer(run, "greedy_peer.py", "greedy"), np.nan))
    for setting in args.ants:
        folder = study.out / f"ants-{setting}"
        cost = study.peer(run, "ants_peer.py", folder.name, "--folds", setting)
        own = json.loads((folder / "ants.json").read_text())
        print(f"ANTs SyN ({setting}): {np.mean(own['seconds']):.1f} s for each registration")
        entries.append((f"ANTs SyN, {setting}", folder, cost, np.mean(own["folded"])))
    for route in args.routes:
        folder, cost = study.predict(run, route)
        entries.append(
            (
                f"our {route}",
                folder,
                cost,
                mean(record.prediction.folded for record in open_study(folder).scans()),
            )
        )
    rows = []
    for name, folder, cost, folded in entries:
        summary = overall(scores(run, folder))
        figures = {key: value for key, value in summary.items() if key.startswith(("dice", "hd95", "worst"))}
        rows.append(
            {
                "method": name,
                **figures,
                "folded_percent": 100 * float(folded),
                "seconds": round(cost["seconds"]),
                "peak GiB": f"{cost['gib']:.1f}",
            }
        )
    rows.append({"method": "our training", "seconds": round(training["seconds"]), "peak GiB": f"{training['gib']:.1f}"})
    study.report("side-by-side", rows)


if __name__ == "__main__":
    main()
