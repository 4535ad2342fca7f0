"""Open every file of a dataset, and report all its problems together."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_util.console import counted, say
from data_util.datasets.case import Case
from data_util.datasets.layouts import Dataset
from data_util.errors import InputError, some, warn, within_memory
from data_util.formats.label_maps import read_labelled
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import in_hounsfield, is_ct, scale
from data_util.geometry.size import Size
from data_util.labels.faults import looks_like_labels
from styleseg.inference.likeness import warn_of_odd_scans
from styleseg.methods.hooks import Found
from styleseg.planning.atlas_choice import rank
from styleseg.planning.measuring import correlations
from styleseg.run.plan import described
from styleseg.run.record import Record, Split
from styleseg.runtime.ahead import gather

SAME_STRUCTURES = 0.3  # the overlap, over their union, that two people's labels of one scan have at least


@dataclass(frozen=True)
class _Seen:
    """`digest` names a scan's voxels, and `drawn` holds its labelled voxels, as bits, if it has any."""

    digest: str
    size: Size
    is_ct: bool
    drawn: np.ndarray | None = None


def _check_scan(case: Case, orientation: str | None) -> _Seen:
    scan = read_scan(case.image, orientation)
    with within_memory(case.image):
        scale(scan)
        is_labels = looks_like_labels(scan.data)
    if is_labels:
        warn(f"{case.image} looks like a label map, and is used as a scan. If it is one, move it out of the dataset.")
    return _Seen(scan.digest(), Size.of(scan), is_ct(scan))


def _check_labelled(case: Case, orientation: str | None) -> _Seen:
    assert case.labels is not None
    with within_memory(case.image):
        scan, labels = read_labelled(case.image, case.labels, orientation)
        scale(scan)
        return _Seen(scan.digest(), Size.of(scan), in_hounsfield(scan), np.packbits(labels.data > 0))


def _split_labels(atlases: dict[Case, _Seen]) -> Iterator[str]:
    """One scan may come twice with two people's labels. With one mask each, its structures would share an id."""
    for (first, ours), (second, theirs) in itertools.combinations(atlases.items(), 2):
        if ours.digest == theirs.digest and ours.drawn is not None and theirs.drawn is not None:
            both, either = (
                np.bitwise_count(join(ours.drawn, theirs.drawn)).sum() for join in (np.bitwise_and, np.bitwise_or)
            )
            if both < SAME_STRUCTURES * either:
                yield (
                    f"{first.image} is given twice, with the different masks {first.labels} and {second.labels}. "
                    "Put the masks into one folder, and give that once as --atlas-labels."
                )


def _wrong_sizes(atlas: Size, scans: dict[Case, _Seen]) -> list[str]:
    problems: list[str] = []
    gather(lambda case: scans[case].size.check(atlas, case.image), list(scans), problems)
    return problems if len(problems) < 3 else [f"{problems[0]} The same holds for {len(problems) - 1} more scans."]


def check_scans(cases: Sequence[Case], orientation: str | None) -> None:
    problems: list[str] = []
    gather(functools.partial(_check_scan, orientation=orientation), cases, problems)
    if problems:
        raise InputError(*problems)


def check(dataset: Dataset, atlases: list[Case], extra: Found, one_shot: bool, orientation: str | None) -> Split:
    """Open every scan, and raise all the problems together. With no `atlases`, the most typical scan becomes one."""
    problems = list(extra.problems)
    candidates = [case for case in (dataset.test if dataset.spare_atlas else dataset.train) if case.labels]
    if not atlases and not candidates:
        raise InputError(
            "the dataset has no labels that we recognise. Give one labelled scan as --atlas and --atlas-labels."
        )

    labelled = functools.partial(_check_labelled, orientation=orientation)
    unlabelled = functools.partial(_check_scan, orientation=orientation)
    seen_atlases = gather(labelled, atlases, problems)
    own_files = {path.resolve() for case in atlases for path in (case.image, case.labels) if path}
    train = [case for case in dataset.train if case.image.resolve() not in own_files and (one_shot or case.labels)]
    test = [case for case in dataset.test if not (dataset.spare_atlas and case.image.resolve() in own_files)]
    seen_train = gather(unlabelled if one_shot else labelled, train, problems)
    seen_test = gather(unlabelled, test, problems)
    trained_on = {seen.digest: case for case, seen in (seen_train | seen_atlases).items()}
    problems += [
        f"the test scan {case.image} is also the training scan {trained_on[seen.digest].image}. "
        "Keep it on one side only."
        for case, seen in seen_test.items()
        if seen.digest in trained_on
    ]
    if not atlases and not problems:
        atlases = [rank(candidates, orientation)[0][0]]
        say(f"The atlas is {atlases[0].name}, the labelled scan most like the others.")
        seen_atlases = gather(labelled, atlases, problems)
        test = [case for case in test if case not in atlases]
    problems += _split_labels(seen_atlases)
    if atlases and atlases[0] in seen_atlases:
        problems += _wrong_sizes(seen_atlases[atlases[0]].size, seen_atlases | seen_train | seen_test)
        ct = [case.image for case, seen in (seen_train | seen_test).items() if seen.is_ct]
        if ct and not seen_atlases[atlases[0]].is_ct:
            warn(
                f"{some(ct, 3)}: these are in Hounsfield units and the atlas {atlases[0].image} is not, so none "
                "of them gets a CT window. If the atlas is CT, export it with its rescale intercept."
            )
    digests = {seen.digest for seen in seen_atlases.values()}
    train = [case for case in train if case not in seen_train or seen_train[case].digest not in digests]
    if not train:
        kind = "unlabelled scans" if one_shot else "labelled scans"
        problems.append(f"the dataset has no {kind} besides the atlas. Add some to the --dataset folder.")
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return Split(atlases, train, test, extra.cases)


def report(record: Record, arrays: dict[str, np.ndarray], warnings: Sequence[str]) -> None:
    """The end of --check: align every scan, name those unlike the atlas, and list the plan and the structures."""
    split, space = record.split, record.geometry.around(arrays["reference"])
    # A localised organ's space is not made for aligning by intensities.
    space = replace(space, handling=replace(space.handling, coarse_spacing=None, in_a_body=False))
    cases = [*split.train, *split.test]
    warn_of_odd_scans(cases, correlations(space, cases, record.orientation, shown=True))
    say(described(record.plan))
    structures = [f"{name} ({id_})" for id_, name in record.table.names_by_id.items()]
    say(f"{counted(len(structures), 'structure')} to learn: {some(structures, 12)}.")
    scans = f"{len(split.atlases)} labelled, {len(split.train)} training and {len(split.test)} test scans"
    say(f"Training can start on {scans}. Read the warnings first." if warnings else f"No problems in {scans}.")
