"""A run whose atlas has another contrast than the scans, beside ANTs SyN and Greedy with mutual information.

DATASET has imagesTs and labelsTs. Voxels that are set in a file of the same name in excludedTs are not scored.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from benchmarks.measure import machine, measure
from benchmarks.study import mean_dice
from data_util.formats.label_maps import read_labels
from styleseg.run.folder import Run
from styleseg.scoring import tables


def scored_voxels(excluded: Path) -> np.ndarray | bool:
    """A mask, (x, y, z), of the voxels that the file does not set. If there is no such file, all count."""
    return read_labels(excluded).data == 0 if excluded.exists() else True


def dice_of(folder: Path, dataset: Path, scans: list[Path]) -> list[float]:
    found = []
    for scan in scans:
        ours, true = (read_labels(one / scan.name).data for one in (folder, dataset / "labelsTs"))
        scored = scored_voxels(dataset / "excludedTs" / scan.name)
        found.append(mean_dice(ours * scored, true * scored))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Run.open)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--peer-scans", type=int, help="how many of the test scans the peers get (default: all)")
    parser.add_argument("--peers-python", default=sys.executable, help="an interpreter that has the peers")
    args = parser.parse_args()
    scans, atlas, out = sorted(args.dataset.glob("imagesTs/*.nii.gz")), args.run.split.atlases[0], args.out
    measure(out / "ours.json", "predict.py", *scans, "--run", args.run.folder, "--out", out / "ours")
    ours, few = dice_of(out / "ours", args.dataset, scans), scans[: args.peer_scans]
    rows = [{"method": "StyleSeg", "scans": len(scans), "dice": np.mean(ours), "worst": min(ours)}]
    named = [f"{scan.name.removesuffix('.nii.gz')}={scan}" for scan in few]
    for name, first in {"ants": ["default"], "greedy": ["--mutual-information"]}.items() if few else ():
        arguments = *first, atlas.image, atlas.labels, out / name, *named
        measure(out / f"{name}.json", f"benchmarks/{name}_peer.py", *arguments, python=args.peers_python)
    for name in ("ours", "ants", "greedy") if few else ():
        dice = dice_of(out / name, args.dataset, few)
        rows.append({"method": name, "scans": len(few), "dice": np.mean(dice), "worst": min(dice)})
    print(f"{tables.markdown(rows)}\nMeasured on: {machine()}")


if __name__ == "__main__":
    main()
