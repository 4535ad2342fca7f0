"""The memory and the time that predict needs for 50 scans and for 500, and for a second run on the finished folder."""

import argparse
import itertools
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measure import machine, measure
from data_util.datasets.discover import find_scans
from data_util.formats.reading import read_scan
from styleseg.scoring import tables

COUNTS = (50, 500)


def write_scans(source: Path, folder: Path, count: int) -> None:
    """Each has a gain of its own, since copies would be one scan."""
    folder.mkdir(parents=True, exist_ok=True)
    for index, case in zip(range(count), itertools.cycle(find_scans([source])), strict=False):
        if not (path := folder / f"scan-{index:03}.nii.gz").exists():
            scan = read_scan(case.image)
            nib.save(scan.as_image(np.float32(1 + index / count) * scan.data.astype(np.float32)), path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", type=Path, help="a folder of scans that --run can segment")
    parser.add_argument("--run", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    args, rows = parser.parse_args(), []
    for count in COUNTS:
        write_scans(args.scans, scans := args.out / f"scans-{count}", count)
        for job in ("first", "again"):
            flags = scans, "--run", args.run, "--out", args.out / f"predictions-{count}"
            rows.append({"scans": count, "job": job, **measure(args.out / f"{count}-{job}.json", "predict.py", *flags)})
    print(f"{tables.markdown(rows)}\nMeasured on: {machine()}")


if __name__ == "__main__":
    main()
