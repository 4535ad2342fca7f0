"""Predict against ANTs SyN on a dataset's test scans, as whole processes that take turns on an idle machine."""

import sys

import numpy as np

from benchmarks.measure import measure
from benchmarks.study import Study, options
from styleseg.scoring.summary import Row


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--pairs", type=int, default=3)
    parser.add_argument("--ants-python", default=sys.executable, help="an interpreter that has antspyx")
    study = Study(args := parser.parse_args())
    run = study.train("default")[0]
    rows: list[Row] = []
    for pair in range(1, args.pairs + 1):
        out = study.out / f"timed-{pair}"  # A new one, as replacing results costs a look for the user's edits.
        cost = measure(out.with_suffix(".json"), "predict.py", "--run", run.folder, "--out", out, "--overwrite")
        ants = study.peer(run, "ants_peer.py", f"timed-ants-{pair}", "default", python=args.ants_python)
        rows.append({"pair": pair, **cost, "ANTs": ants["seconds"], "times faster": ants["seconds"] / cost["seconds"]})
    medians = {key: float(np.median([row[key] for row in rows])) for key in rows[0]}
    study.report("speed", [*rows, medians | {"pair": "median"}])


if __name__ == "__main__":
    main()
