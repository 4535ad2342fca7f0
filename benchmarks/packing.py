"""Pack a run, and compare the packed model's labels with the run's on its test scans."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import styleseg
from styleseg.inference.signals import agreement
from styleseg.packing import pack
from styleseg.run.folder import Run
from styleseg.scoring import tables
from styleseg.scoring.summary import Row


def compared(folder: Path, using: str | None) -> Row:
    run = Run.open(folder)
    with tempfile.TemporaryDirectory() as scratch:
        pack(str(folder), packed := f"{scratch}/model.styleseg")
        models, table, dice = [styleseg.load(one) for one in (folder, packed)], run.table.unmerged(), []
        for case in run.split.test:
            ours, theirs = (
                table.to_classes(np.asarray(one.predict(case.image, using=using).dataobj)) for one in models
            )
            dice.append(agreement(ours, theirs, len(table)))
    return {"run": folder.name, "scans": len(dice), "mean Dice": f"{np.mean(dice):.4f}", "lowest": f"{min(dice):.4f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--using", choices=("segmentation", "registration"))
    args = parser.parse_args()
    print(tables.markdown([compared(folder, args.using) for folder in args.runs]))


if __name__ == "__main__":
    main()
