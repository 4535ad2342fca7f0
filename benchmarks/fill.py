"""The workbench's fill against interpolating shapes alone, on true labels that are thinned to every fifth slice."""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import machine
from data_util.datasets.layouts import open_dataset
from data_util.datasets.loading import read_labelled_case
from data_util.geometry.slices import slice_axis_of
from data_util.labels.between import interpolated
from data_util.labels.slice_shapes import depth, vanished
from styleseg.inference.signals import agreement
from styleseg.scoring import tables
from styleseg.scoring.summary import Row


def thinned(ids: np.ndarray, axis: int, every: int) -> np.ndarray:
    """The first and the last labelled slice stay too."""
    planes = np.moveaxis(ids.copy(), axis, 0)
    drawn = np.flatnonzero(planes.any(axis=(1, 2)))
    planes[np.setdiff1d(drawn[:-1], drawn[::every])] = 0
    return np.moveaxis(planes, 0, axis)


def by_shapes_alone(ids: np.ndarray, axis: int, spacing: np.ndarray) -> np.ndarray:
    """Each voxel takes the id, the background's included, whose linearly interpolated signed distance is greatest."""
    filled = ids.copy()
    planes, sides = np.moveaxis(filled, axis, 0), np.delete(spacing, axis)
    for first, last in itertools.pairwise(np.flatnonzero(planes.any(axis=(1, 2))).tolist()):
        present, ends = np.unique(planes[[first, last]]), []
        for id_ in present:
            found = {at: depth(planes[at] == id_, sides) for at in (first, last) if (planes[at] == id_).any()}
            ends.append([found.get(at, vanished(next(iter(found.values())))) for at in (first, last)])
        before, after = np.stack(ends, axis=1)
        for at in range(first + 1, last):
            planes[at] = present[np.argmax((last - at) * before + (at - first) * after, axis=0)]
    return filled


def compared(dataset: str, args: argparse.Namespace) -> Row:
    data, errors, seconds = open_dataset(dataset, None), [], []
    for case in (data.train if args.training else data.test)[: args.most]:
        scan, labels = read_labelled_case(case)
        true = np.searchsorted(ids := np.unique(labels.data), labels.data)
        axis = slice_axis_of(scan.spacing) if args.axis is None else args.axis
        sparse = thinned(true, axis := 2 if axis is None else axis, args.every)
        fills = by_shapes_alone(sparse, axis, scan.spacing), interpolated(sparse, scan.data, axis, scan.spacing)
        errors.append([1 - agreement(one, true, len(ids)) for one in fills])
        largest, start = sparse == np.bincount(true[true > 0]).argmax(), time.perf_counter()
        interpolated(largest.view(np.uint8), scan.data, axis, scan.spacing)
        seconds.append(time.perf_counter() - start)
    plain, ours = np.mean(errors, axis=0)
    row = {"cohort": Path(dataset).name, "scans": len(errors), "error by shapes": plain, "error of the fill": ours}
    return row | {"share removed": 1 - ours / plain, "most seconds for the largest structure": max(seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="+")
    parser.add_argument("--every", type=int, default=5)
    parser.add_argument("--axis", type=int, help="in RAS order. Default: across thick slices, or else axial")
    parser.add_argument("--training", action="store_true", help="use the training scans, to choose settings")
    parser.add_argument("--most", type=int, help="scans of each cohort")
    args = parser.parse_args()
    print(f"{tables.markdown([compared(one, args) for one in args.datasets])}\nMeasured on: {machine()}")


if __name__ == "__main__":
    main()
