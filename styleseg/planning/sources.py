"""Turn train's options into a dataset: its scans, label names and merge."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from data_util.datasets.case import Case
from data_util.datasets.contrasts import Contrasts
from data_util.datasets.discover import scan_at
from data_util.datasets.layouts import Dataset, open_dataset
from data_util.errors import InputError, noted, suggestion
from data_util.formats.label_maps import read_names
from data_util.formats.table import split_name
from data_util.labels.names import read_merge
from data_util.labels.sparse import IGNORE, ignore_id
from styleseg.run.folder import Run
from styleseg.runtime.arguments import PathLike


def open_source(
    dataset: PathLike | Run,
    data_dir: PathLike | None,
    atlases: Sequence[str],
    label_names: PathLike | None,
    merge: PathLike | None,
    contrasts: Contrasts | None = None,
) -> Dataset:
    """The dataset, or a run's own scans, with the user's label names and merge in place of its own."""
    # Read first, so that a fault in either is reported before any download.
    merged, names = read_merge(merge) if merge else None, read_names(Path(label_names)) if label_names else None
    if isinstance(dataset, Run):
        data = Dataset(dataset.split.train, dataset.split.test, contrasts=dataset.record.contrasts)
    else:
        like = split_name(Path(atlases[0]))[0] if atlases else ""
        data = open_dataset(
            dataset if isinstance(dataset, str) else str(dataset.absolute()),
            Path(data_dir) if data_dir else None,
            like,
            contrasts,
        )
    if merged:
        joined = {new for old, new in merged[0].ids.items() if old != new}  # Any other id keeps its name.
        unmerged = {id_: name for id_, name in data.names.items() if id_ not in joined}
        data = replace(data, merge=merged[0], names=unmerged | merged[1], drawn=data.names, published=None)
    if not names:
        return data
    ignore = ignore_id(names) or ignore_id(data.names)  # New names keep the ignore id, as it is before any merge.
    ignored = {ignore: IGNORE} if ignore else {}
    return replace(data, names=ignored | names, drawn=data.drawn | ignored)


def _with_its_contrasts(scan: Case, contrasts: Contrasts) -> Case:
    """An atlas from outside the dataset has its further contrasts beside it."""
    if not contrasts.names or not scan.image.exists():
        return scan
    with noted(quiet=True):
        beside = contrasts.find([scan.image.parent])
    return next((case for case in beside if scan.image in case.scans), None) or contrasts.grouped([scan])[0]


def named_atlases(
    dataset: Dataset, atlases: Sequence[str], labels: Sequence[str], frames: Sequence[int] = ()
) -> list[Case]:
    """The cases that --atlas, --atlas-labels and --atlas-frame mean."""
    for option, given in (("--atlas-labels", labels), ("--atlas-frame", frames)):
        if given and len(given) != len(atlases):
            raise InputError(f"there are {len(atlases)} --atlas and {len(given)} {option} options. Give them in pairs.")
    known = [*dataset.train, *dataset.test]
    cases = []
    for index, atlas in enumerate(atlases):
        path = Path(atlas).absolute()
        name = split_name(path)[0]
        if path.is_file():
            entry = scan_at(path)
            path, name = entry.path, entry.name
        same = (
            c for c in known if (path.resolve() in map(Path.resolve, c.scans) if path.exists() else c.name == atlas)
        )
        case = next(same, None) or _with_its_contrasts(Case(name, path), dataset.contrasts)
        case = replace(case, frame=frames[index] - 1 if frames else None)
        if not case.image.exists():
            hint = "Check the path." if split_name(path)[1] else suggestion(atlas, (c.name for c in known))
            raise InputError(f"--atlas {atlas} is neither a file nor a case of the dataset. {hint}")
        if labels:
            case = replace(case, labels=Path(labels[index]).absolute())
        if case.labels is None or not case.labels.exists():
            cause = f"{case.labels} does not exist" if labels else f"the atlas {atlas} has no labels"
            raise InputError(f"{cause}. Give the atlas's label map as --atlas-labels.")
        cases.append(case)
    return cases


def without_scans(dataset: Dataset, unwanted: Collection[Path]) -> Dataset:
    """`unwanted` are resolved paths."""
    train, test = (
        [one for one in part if one.image.resolve() not in unwanted] for part in (dataset.train, dataset.test)
    )
    return replace(dataset, train=train, test=test)


def left_out(dataset: Dataset, given: Sequence[str]) -> Dataset:
    """The dataset without the scans that --leave-out names, as files or by name."""
    files = {case.name: case.image.resolve() for case in [*dataset.train, *dataset.test]}
    for word in given:
        if word not in files and not Path(word).exists() and Path(word).resolve() not in files.values():
            raise InputError(
                f"--leave-out {word} is neither a file nor a scan of the dataset. {suggestion(word, files)}"
            )
    return without_scans(dataset, {files.get(word) or Path(word).resolve() for word in given})
