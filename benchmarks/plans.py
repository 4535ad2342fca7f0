"""Whether small changes of the input leave the plan alone: other atlases, single structures, and changed copies."""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.layouts import open_dataset
from data_util.datasets.loading import read_labelled_case
from data_util.errors import noted
from data_util.geometry.intensity import AIR, in_hounsfield
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from data_util.volume import Volume
from styleseg.planning.design import planned
from styleseg.run.labelled import Labelled
from styleseg.run.settings import Settings
from styleseg.runtime.threads import one_blas_thread
from styleseg.scoring import tables

SCANS = 4  # that each atlas is compared with
Change = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]  # from an array and its blank, with a new zoom


def _cropped(array: np.ndarray, blank: float) -> tuple[np.ndarray, np.ndarray]:
    x, y = (side // 16 for side in array.shape[:2])
    return array[x:-x, y:-y], np.ones(3)


CHANGES: dict[str, Change] = {
    "as it is": lambda array, blank: (array, np.ones(3)),
    "padded": lambda array, blank: (
        np.pad(array, [(0, n // 2) for n in array.shape], constant_values=blank),
        np.ones(3),
    ),
    "cropped": _cropped,
    "resampled": lambda array, blank: (array.repeat(5, 0).repeat(5, 1)[2::6, 2::6], np.array([1.2, 1.2, 1])),
}


def _changed(scan: Volume, array: np.ndarray, change: Change, is_labels: bool = False) -> nib.Nifti1Image:
    data, zoom = change(array, AIR if in_hounsfield(scan) and not is_labels else 0)
    return nib.Nifti1Image(data, scan.affine @ np.diag([*zoom, 1]))


def plan_for(atlas: Case, scans: Sequence[Case], change: str = "as it is", only: int | None = None) -> Settings:
    """With the atlas changed, or with `only` one of its structures labelled."""
    scan, labels = read_labelled_case(atlas)
    ids = labels.data if only is None else labels.data * (labels.data == only)
    with tempfile.TemporaryDirectory() as folder, noted(quiet=True):
        paths = Path(folder, "scan.nii"), Path(folder, "labels.nii")
        nib.save(_changed(scan, scan.data, CHANGES[change]), paths[0])
        nib.save(_changed(scan, ids, CHANGES[change], is_labels=True), paths[1])
        labelled = Labelled.of(
            *read_labelled_case(Case("", *paths)), LabelTable.of(set(np.unique(ids).tolist()), {}, Merge())
        )
        return planned(labelled, [case for case in scans if case != atlas][:SCANS], {}, None).settings


def variants(cases: Sequence[Case], atlases: int) -> Iterator[tuple[str, Settings]]:
    for atlas in cases[:atlases]:
        yield "each atlas", plan_for(atlas, cases)
    for change in list(CHANGES)[1:]:
        yield "the first, padded, cropped or resampled", plan_for(cases[0], cases, change)
    for id_ in np.unique(read_labelled_case(cases[0])[1].data)[1:].tolist():
        yield "each of its structures alone", plan_for(cases[0], cases, only=id_)


@one_blas_thread()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="+", help="labelled datasets, as for train.py")
    parser.add_argument("--atlases", type=int, help="how many of the training scans to try (default: all)")
    args, rows = parser.parse_args(), []
    for dataset in args.datasets:
        cases, plans = open_dataset(dataset, None).train, dict[str, list[Settings]]()
        for name, settings in variants(cases, args.atlases or len(cases)):
            plans.setdefault(name, []).append(settings)
        for name, own in plans.items():
            placings = Counter(one.space.placing for one in own)
            spans = {key: [one.by_name()[key] for one in own] for key in ("augment", "fusion_weight", "seg_steps")}
            rows.append(
                {"cohort": Path(dataset).name, "plans": name}
                | {"placing": ", ".join(f"{count} {how}" for how, count in placings.items())}
                | {key: f"{min(values):g} to {max(values):g}" for key, values in spans.items()}
            )
    print(tables.markdown(rows))


if __name__ == "__main__":
    main()
