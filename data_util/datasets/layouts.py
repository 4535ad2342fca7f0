"""Recognise a dataset's layout, and list its training and test cases. No image is opened here."""

import random
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import filelock

from data_util.datasets.case import Case
from data_util.datasets.contrasts import Contrasts
from data_util.datasets.discover import find_label_maps
from data_util.errors import InputError, suggestion, warn
from data_util.files.text import read_json
from data_util.formats.nifti import volumes_in_header
from data_util.formats.sidecar import listed_contrasts
from data_util.formats.table import split_name
from data_util.labels.merge import Merge
from data_util.labels.names import read_label_names
from data_util.labels.standard import CANDI, HEART, OASIS

_CHANNEL = re.compile(r"(.+)_(\d{4})")


@dataclass(frozen=True)
class Dataset:
    """`spare_atlas` says that only test cases have labels, so one of them must become the atlas.

    `published` names the papers' results that belong beside this dataset's.
    `drawn` names the ids as they are in the files, where `names` has them as they are after the `merge`.
    """

    train: list[Case]
    test: list[Case] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)
    merge: Merge = Merge()
    spare_atlas: bool = False
    published: str | None = None
    drawn: dict[int, str] = field(default_factory=dict)
    contrasts: Contrasts = Contrasts()


def _split(cases: list[Case], share: float) -> tuple[list[Case], list[Case]]:
    """Training and test cases. The seed is fixed, so that all runs on a dataset can be compared."""
    generator = random.Random(0)
    order = sorted(cases, key=lambda _: generator.random())  # Python promises this sequence in every version.
    test = set([case for case in order if case.labels][: round(share * len(cases))])
    return [case for case in cases if case not in test], [case for case in cases if case in test]


def _existing(*paths: Path) -> Path | None:
    return next((path for path in paths if path.exists()), None)


def _visible(root: Path, pattern: str) -> list[Path]:
    return sorted(path for path in root.glob(pattern) if not path.name.startswith("."))


def _oasis(root: Path) -> Dataset | None:
    images = _visible(root, "OASIS_OAS1_*/aligned_norm.nii.gz")
    cases = [Case(path.parent.name, path, _existing(path.with_name("aligned_seg35.nii.gz"))) for path in images]
    return Dataset(*_split(cases, 83 / 414), OASIS, published="oasis") if cases else None


def _candi(root: Path) -> Dataset | None:
    cases = []
    for path in _visible(root, "*/*/*_procimg.nii.gz") or _visible(root, "SchizBull_2008/*/*/*_procimg.nii.gz"):
        name = path.name.removesuffix("_procimg.nii.gz")
        cases.append(Case(name, path, _existing(*(path.with_name(f"{name}{mark}seg.nii.gz") for mark in "_."))))
    used = Merge({id_: id_ for id_ in CANDI}, 0)
    return Dataset(*_split(cases, 20 / 103), CANDI, used, published="candi") if cases else None


def _mmwhs(root: Path) -> Dataset | None:
    def cases(folder: str) -> list[Case]:
        named = [
            (path.name.removesuffix("_image.nii.gz"), path) for path in _visible(root, f"{folder}/ct_*_image.nii.gz")
        ]
        return [Case(name, path, _existing(path.with_name(f"{name}_label.nii.gz"))) for name, path in named]

    if not cases("ct_train"):
        return None
    used = Merge({id_: id_ for id_ in HEART}, 0)
    return Dataset(cases("ct_test"), cases("ct_train"), HEART, used, spare_atlas=True, published="mmwhs")


def _channel_numbers(root: Path) -> list[int]:
    """Those that end the names of the files in imagesTr. None, if such numbers count the patients instead."""
    files = [path for path in _visible(root, "imagesTr/*") if split_name(path)[1]]
    matches = [match for path in files if (match := _CHANNEL.fullmatch(split_name(path)[0]))]
    patients, numbers = {match[1] for match in matches}, sorted({int(match[2]) for match in matches})
    labelled = {split_name(path)[0] for path in _visible(root, "labelsTr/*")}
    if labelled & {match[0] for match in matches}:
        return []
    return numbers if labelled & patients or len(patients) > max(len(numbers) / 2, 1) else []


def task_contrasts(root: Path) -> Contrasts:
    """The contrasts that dataset.json lists or, failing that, that the channel numbers in the file names imply."""
    numbers = _channel_numbers(root)
    listed = listed_contrasts(root / "dataset.json") or {number: f"channel {number}" for number in numbers}
    if len(listed) < 2 or (len(numbers) == 1 and volumes_in_header(_visible(root, "imagesTr/*")[0]) == 1):
        return Contrasts()
    return Contrasts(tuple(listed.values()), numbers=() if [*listed] == [*range(len(listed))] else tuple(listed))


def _decathlon(root: Path, contrasts: Contrasts | None = None) -> Dataset | None:
    """Also nnU-Net's folders, where an image's name ends in its channel. By default, all its `contrasts` are taken."""
    if not (root / "imagesTr").is_dir():
        return None
    taken, numbers = task_contrasts(root) if contrasts is None else contrasts, _channel_numbers(root)

    def filled(folder: Path) -> bool:
        return folder.is_dir() and bool(_visible(folder, "*"))

    def cases(part: str) -> list[Case]:
        scans, drawn = root / f"images{part}", root / f"labels{part}"
        images = taken.find([scans]) if filled(scans) else []
        found = find_label_maps(drawn, [case.name for case in images]) if filled(drawn) else []
        labels = {case.name: case.image for case in found}
        if not taken.names and numbers and all(_CHANNEL.fullmatch(case.name) for case in images):
            images = [replace(case, name=case.name[:-5]) for case in images if int(case.name[-4:]) == numbers[0]]
        return [replace(case, labels=labels.get(case.name)) for case in images]

    description = root / "dataset.json"
    names = read_label_names(description) if description.exists() and read_json(description).get("labels") else {}
    train, test = cases("Tr"), cases("Ts")
    if not any(case.labels for case in test) and sum(bool(case.labels) for case in train) >= 5:
        train, test = _split(train, 0.2 * sum(bool(case.labels) for case in train) / len(train))
    return Dataset(train, test, names, contrasts=taken)


_LAYOUTS: list[Callable[[Path], Dataset | None]] = [_decathlon, _oasis, _candi, _mmwhs]
_CASES = {"demo": 12, "oasis": 414, "candi": 103, "mmwhs": 60, "hippocampus": 260}
QUIET_WAIT = 5  # seconds
NAMED = tuple(_CASES)
_BY_HAND = {
    "candi": "Download SchizBull_2008 from https://www.nitrc.org/projects/candi_share and unpack it in that folder",
    "mmwhs": "Sign the MM-WHS 2017 challenge's form to get ct_train and ct_test, and put both in that folder",
}


def recognise(root: Path) -> Dataset | None:
    return next(filter(None, (layout(root) for layout in _LAYOUTS)), None)


def open_dataset(dataset: str, data_dir: Path | None, like: str = "", contrasts: Contrasts | None = None) -> Dataset:
    """A named dataset, fetched if need be, or a folder. `like` is the atlas's name, for `find_scans`.

    A folder gives these `contrasts`, or else those that its layout names.
    """
    if dataset not in NAMED:
        root = Path(dataset).absolute()
        if not root.is_dir():
            raise InputError(f"--dataset {dataset} is neither a folder nor a known name. {suggestion(dataset, NAMED)}")
        taken = contrasts or Contrasts()
        known = _decathlon(root, contrasts) or (None if taken.names else recognise(root))
        return known or Dataset(taken.find([root], like), contrasts=taken)
    if contrasts and contrasts.names:
        raise InputError(f"the {dataset} dataset has only one contrast. Leave out --contrasts.")
    base = (data_dir or Path("data")).absolute()
    found = _find_named(dataset, base, given=data_dir is not None)
    if found is None:
        if dataset in _BY_HAND:
            raise InputError(
                f"the {dataset} dataset is not in {base / dataset}. {_BY_HAND[dataset]}. If you already have the "
                "dataset, give its folder as --data-dir."
            )
        base.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(base / f".{dataset}.lock")  # Released if its process dies.
        try:
            lock.acquire(timeout=QUIET_WAIT)
            lock.release()
        except filelock.Timeout:
            warn(f"waiting for another process, which is downloading {dataset} into {base}.")
        with lock:
            found = _find_named(dataset, base, given=False) or _fetch_named(dataset, base / dataset)
    whole = sum(bool(case.labels) or dataset == "mmwhs" for case in [*found.train, *found.test])
    if whole < _CASES[dataset]:
        warn(
            f"the {dataset} dataset in {base} has {whole} complete cases, but should have {_CASES[dataset]}. Your "
            "results cannot be compared with published results. To get the missing cases, move the dataset's folder "
            "elsewhere and download the dataset again."
        )
    return found


def _find_named(dataset: str, base: Path, given: bool) -> Dataset | None:
    """A `base` that was `given` may be the dataset's own folder. Another dataset there must never stand in for it."""
    own_places = [base / dataset, base / dataset / "Task04_Hippocampus"]
    places = [*own_places]
    if dataset == "hippocampus":
        places.append(base / "Task04_Hippocampus")
    if given:
        places.append(base)
    for place in places:
        found = recognise(place) if place.is_dir() else None
        if found and (place in own_places or _is(dataset, found)):
            return found
    return None


def _fetch_named(dataset: str, home: Path) -> Dataset:
    if not (home.exists() and _visible(home, "*")):
        if dataset == "demo":
            from data_util.datasets.demo import write_demo

            write_demo(home)
        else:
            from data_util.datasets.download import SOURCES, fetch

            fetch(SOURCES[dataset], home)
    if found := _find_named(dataset, home.parent, given=False):
        return found
    raise InputError(
        f"{home} does not contain the {dataset} dataset. Move that folder elsewhere, or give another --data-dir."
    )


def _is(name: str, dataset: Dataset) -> bool:
    return dataset.published == name or (bool(dataset.train) and dataset.train[0].name.startswith(f"{name}_"))
