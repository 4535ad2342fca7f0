"""Check a whole dataset, and settle everything about a run before any of it is written or trained."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from data_util.datasets import Dataset
from data_util.discover import Case, fingerprint
from data_util.errors import InputError, log
from data_util.intensity import is_ct, scale
from data_util.labels import LabelTable
from data_util.patients import find_patients
from data_util.reading import patchiness, read_labelled, read_labels, read_scan
from data_util.space import Space
from data_util.symmetry import left_right_pairs, mirrored
from data_util.volume import Volume
from styleseg.ahead import ahead
from styleseg.atlas_choice import rank
from styleseg.console import say
from styleseg.methods import METHODS
from styleseg.run import cases_to_json
from styleseg.settings import Settings, resolve, side_multiple

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Split:
    """`train` holds the scans besides the atlases; in a one-shot method their labels are never opened."""

    atlases: list[Case]
    train: list[Case]
    test: list[Case]
    patients: list[Case]


def _gather(work: Callable[[T], R], items: Sequence[T], problems: list[str]) -> dict[T, R]:
    """The results of the items that have no problem. The others' go into `problems`."""
    results = {}
    for item, future in zip(items, ahead(work, items, 2), strict=True):
        try:
            results[item] = future.result()
        except InputError as error:
            problems.extend(error.problems)
    return results


def _check_scan(case: Case, orientation: str | None) -> str:
    scan = read_scan(case.image, orientation)
    scale(scan)
    if patchiness(scan.data) > 0.7 and len(np.unique(scan.data[::4, ::4, ::4])) < 200:
        log.warning(
            f"{case.image} looks like a label map, and is used as a scan. If it is one, move it out of the dataset."
        )
    return scan.digest()


def check_scans(cases: Sequence[Case], orientation: str | None) -> None:
    problems: list[str] = []
    _gather(functools.partial(_check_scan, orientation=orientation), cases, problems)
    if problems:
        raise InputError(*problems)


def _check_patient(case: Case, orientation: str | None) -> None:
    scans, mask = [read_scan(path, orientation) for path in case.scans], read_labels(case.labels, orientation)
    for scan in scans:
        scale(scan)
    if not any(mask.same_grid(scan) for scan in scans):
        raise InputError(
            f"{case.labels} fits neither {case.image} nor {case.flair}. Save it on the grid of one of them."
        )
    if not mask.data.any():
        raise InputError(f"{case.labels} is empty: every voxel is 0. Outline the lesion, or leave this patient out.")


def check(
    dataset: Dataset, atlases: list[Case], lesions: Path | None, one_shot: bool, orientation: str | None
) -> Split:
    """Open every scan, and raise all the problems together. With no `atlases`, the most typical scan becomes one."""
    patients, problems = find_patients([lesions], masks=True) if lesions else ([], [])
    if lesions and not (patients or problems):
        problems.append(f"{lesions} holds no patients. Give each a folder with files that end in _t1, _flair and _seg.")
    _gather(functools.partial(_check_patient, orientation=orientation), patients, problems)
    candidates = [case for case in (dataset.test if dataset.spare_atlas else dataset.train) if case.labels]
    if not atlases and not candidates:
        raise InputError(
            "the dataset has no labels that we recognise. Give one labelled scan as --atlas and --atlas-labels."
        )

    def labelled(case: Case) -> str:
        assert case.labels is not None
        scan, _ = read_labelled(case.image, case.labels, orientation)
        scale(scan)
        return scan.digest()

    unlabelled = functools.partial(_check_scan, orientation=orientation)
    atlas_digests = _gather(labelled, atlases, problems)
    own_files = {path.resolve() for case in atlases for path in (case.image, case.labels) if path}
    train = [case for case in dataset.train if case.image.resolve() not in own_files and (one_shot or case.labels)]
    test = [case for case in dataset.test if not (dataset.spare_atlas and case.image.resolve() in own_files)]
    digests = _gather(unlabelled if one_shot else labelled, train, problems)
    test_digests = _gather(unlabelled, test, problems)
    seen = {digest: case for case, digest in [*digests.items(), *atlas_digests.items()]}
    problems += [
        f"the test scan {case.image} is also the training scan {seen[digest].image}. Keep it on one side only."
        for case, digest in test_digests.items()
        if digest in seen
    ]
    if not atlases and not problems:
        atlases = [rank(candidates, orientation)[0][0]]
        say(f"The atlas is {atlases[0].name}, the labelled scan most like the others.")
        atlas_digests = _gather(labelled, atlases, problems)
        test = [case for case in test if case not in atlases]
    train = [case for case in train if digests.get(case, "") not in atlas_digests.values()]
    if not train:
        kind = "unlabelled scans" if one_shot else "labelled scans"
        problems.append(f"the dataset has no {kind} besides the atlas. Add some to the --dataset folder.")
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return Split(atlases, train, test, patients)


def fingerprints(split: Split, one_shot: bool) -> dict[str, str]:
    """For every file that training reads."""
    files = [path for case in [*split.atlases, *split.patients] for path in case.files]
    files += [path for case in split.train for path in (case.scans if one_shot else case.files)]
    return {str(path): fingerprint(path) for path in files}


def _space(atlas: Volume, labelled: np.ndarray, settings: Settings) -> Space:
    scaled = scale(atlas)
    # Rounded as it will be stored, so that training and prediction align a scan alike.
    scaled = replace(scaled, data=scaled.data.astype(np.float16).astype(np.float32))
    n4 = settings.bias_correction and not is_ct(atlas)
    return Space.around(scaled, labelled, settings.grid, settings.max_voxels, side_multiple(settings), n4)


def design(
    dataset: Dataset, split: Split, given: dict[str, Any], orientation: str | None, lesion_id: int | None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What run.json says of the settings, the space and the labels, and the atlas's arrays."""
    pairs = [read_labelled(case.image, case.labels, orientation) for case in split.atlases if case.labels]
    present = [set(np.unique(dataset.merge(labels.data)).tolist()) - {0} for _, labels in pairs]
    for case, ids in zip(split.atlases, present, strict=True):
        if not ids or ids.isdisjoint(present[0]):
            raise InputError(
                f"{case.labels} has none of the ids that are to be learned. Check its numbering, and --merge."
            )
        if missing := set().union(*present) - ids:
            log.warning(f"{case.labels} lacks the ids {_listed(missing)}, which another atlas has.")
    table = LabelTable.of(set().union(*present), dataset.names, dataset.merge)
    classes = [table.to_classes(labels.data) for _, labels in pairs]
    space = _space(pairs[0][0], classes[0] > 0, resolve(given))
    settings = resolve(given, math.prod(space.shape))
    sources = [
        (space.atlas, classes[0]),
        *((scale(scan), own) for (scan, _), own in zip(pairs[1:], classes[1:], strict=True)),
    ]
    if settings.symmetry:
        table = replace(table, opposite=left_right_pairs(space, classes[0]))
    if table.opposite:
        sources += [(mirrored(scan), np.array(table.opposite)[own[::-1]]) for scan, own in sources]
    placed = [space.place(scan) for scan, _ in sources]
    arrays = {
        "reference": space.atlas.data.astype(np.float16),
        "reference_classes": classes[0],
        "images": np.stack([one.image for one in placed]).astype(np.float16),
        "classes": np.stack(
            [space.classes(own, one.matrix) for (_, own), one in zip(sources, placed, strict=True)]
        ).astype(table.dtype),
    }
    if lost := set(table.ids) - set(np.unique(table.to_ids(arrays["classes"])).tolist()) - {0}:
        log.warning(
            f"the ids {_listed(lost)} are too small for the working grid, and will be missed. Raise max_voxels or grid."
        )
    if split.patients:
        table = table.with_lesion(max(table.ids) + 1 if lesion_id is None else lesion_id)
    record = {
        "settings": settings.to_json(),
        "one_shot": METHODS[settings.method].one_shot,
        "orientation": orientation,
        "published": dataset.published,
        "labels": table.to_json(),
        "space": space.to_json(),
        "split": {part: cases_to_json(getattr(split, part)) for part in ("atlases", "train", "test", "patients")},
        "versions": _versions(),
    }
    return record, arrays


def _listed(ids: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(ids)))


def _versions() -> dict[str, str]:
    from styleseg import __version__

    versions = {"styleseg": __version__}
    for package in ("tensorflow", "keras", "numpy", "scipy", "nibabel", "SimpleITK"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:  # as with a vendor's own build of TensorFlow
            versions[package] = "unknown"
    return versions
