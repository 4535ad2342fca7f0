"""Fit the estimate of Dice on the training scans of many runs, and test it on the test scans of cohorts left out.

Each argument is ANATOMY,RUN,DATASET. The runs of one anatomy are left out together. The U-Net of each run's first
iteration counts as a further, weaker run. To include a failure, give a run with a dataset that it does not suit.
Voxels that are set in a file of the same name in excludedTs are not scored.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

from benchmarks.foreign import scored_voxels
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from styleseg.inference import estimate
from styleseg.inference.predictor import Predictor
from styleseg.inference.signals import overlaps, sizes
from styleseg.methods import hooks_of
from styleseg.methods.examination import tried
from styleseg.run.folder import Run, stage_model
from styleseg.scoring import tables

USUAL_SCANS = 8


def measured(run: Run, dataset: Path, most: int) -> pd.DataFrame:
    """A row for each U-Net, scan and true structure, with its Dice and its features."""
    trained, place, rows = run.trained, hooks_of(run.settings.method).placer(run), []
    networks = {name: trained.network(name) for name in trained.network_names}
    unets = {"": networks["segmenter"]}
    if run.settings.schedule.iterations > 1:
        unets[", first iteration"] = run.load_model(stage_model("segmentation 1"))
    predictors = {
        name: Predictor(trained.with_networks(networks | {"segmenter": unet})) for name, unet in unets.items()
    }
    own = [place(read_scan(case.image)) for case in run.split.train[:USUAL_SCANS]]
    usual = {
        name: {**(trained.typical or {})}
        | estimate.usual_evidence([*filter(None, (result.evidence for result in tried(one, own)))])
        for name, one in predictors.items()
    }
    for part in ("Tr", "Ts"):
        paths = sorted(dataset.glob(f"labels{part}/*.nii.gz"))
        for path in [one for one in paths if one.name != run.split.atlases[0].image.name][:most]:
            placed = place(scan := read_scan(dataset / f"images{part}" / path.name))
            scored = scored_voxels(dataset / f"excluded{part}" / path.name)
            true = run.table.to_classes(read_labels(path, None, scan).data) * scored
            for name, predictor in predictors.items():
                result = predictor.infer(placed, "segmentation")
                assert result.evidence
                found = predictor.own_grid(scan, placed, result, "segmentation")[0] * scored
                dice = overlaps(found, true, len(run.table))
                features, certainty = estimate.features(result.evidence, usual[name]), result.evidence.certainty
                about = {"run": f"{run.folder.name} on {dataset.name}{name}", "part": part, "scan": path.name}
                for at in np.flatnonzero(sizes(true, len(run.table))):
                    rows.append(about | {"dice": dice[at], "is_found": certainty[at] > 0, "features": features[at]})
    return pd.DataFrame(rows)


def weights_of(rows: pd.DataFrame) -> np.ndarray:
    """Each run counts equally, whatever its numbers of scans and structures."""
    rows = rows[(rows.part == "Tr") & rows.is_found]
    shares = 1 / rows.groupby("run").dice.transform("size")
    return sm.GLM(rows.dice, np.stack(rows.features), sm.families.Binomial(), var_weights=shares).fit().params.values


def widths(rows: pd.DataFrame) -> list[float]:
    errors = special.logit(rows.dice.clip(0.01, 0.99)) - special.logit(rows.estimate.clip(0.01, 0.99))
    shares = 1 / rows.groupby("run").dice.transform("size")
    return np.abs(np.quantile(errors, [0.05, 0.95], weights=shares, method="inverted_cdf")).round(2).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--most", type=int, default=12, help="training scans of each dataset, and as many test scans")
    args, parts = parser.parse_args(), []
    args.out.mkdir(parents=True, exist_ok=True)
    for anatomy, run, dataset in (one.split(",") for one in args.runs):
        if not (kept := args.out / f"{Path(run).name}-{Path(dataset).name}.pickle").exists():
            measured(Run.open(run), Path(dataset), args.most).to_pickle(kept)
        parts.append(pd.read_pickle(kept).assign(anatomy=anatomy))
    rows = pd.concat(parts, ignore_index=True)
    for anatomy, own in rows.groupby("anatomy"):
        weights = weights_of(rows[rows.anatomy != anatomy])
        rows.loc[own.index, "estimate"] = special.expit(np.stack(own.features) @ weights) * own.is_found
    scans = rows.groupby(["part", "run", "scan"], as_index=False)[["dice", "estimate"]].mean()
    scans["error"] = (scans.estimate - scans.dice).abs()
    runs = scans.groupby(["part", "run"], as_index=False)[["dice", "estimate", "error"]].mean()
    print("Weights:", weights_of(rows).round(3).tolist())
    for name, level in {"a structure": rows[rows.is_found], "a scan": scans, "a run": runs}.items():
        print(f"Interval of {name}, from the training scans:", widths(level[level.part == "Tr"]))
    print(tables.markdown(runs[runs.part == "Ts"].drop(columns="part").to_dict("records")))


if __name__ == "__main__":
    main()
