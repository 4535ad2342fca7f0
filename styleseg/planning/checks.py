"""Open every file of a dataset, and report all its problems together."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_util.datasets.discover import Case
from data_util.datasets.layouts import Dataset
from data_util.errors import InputError, log
from data_util.formats.reading import patchiness, read_labelled, read_scan
from data_util.geometry.intensity import scale
from styleseg.methods.hooks import Found
from styleseg.planning.atlas_choice import rank
from styleseg.planning.survey import odd_scans
from styleseg.run.record import Record, Split
from styleseg.runtime.ahead import gather
from styleseg.runtime.console import say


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

    def labelled(case: Case) -> str:
        assert case.labels is not None
        scan, _ = read_labelled(case.image, case.labels, orientation)
        scale(scan)
        return scan.digest()

    unlabelled = functools.partial(_check_scan, orientation=orientation)
    atlas_digests = gather(labelled, atlases, problems)
    own_files = {path.resolve() for case in atlases for path in (case.image, case.labels) if path}
    train = [case for case in dataset.train if case.image.resolve() not in own_files and (one_shot or case.labels)]
    test = [case for case in dataset.test if not (dataset.spare_atlas and case.image.resolve() in own_files)]
    digests = gather(unlabelled if one_shot else labelled, train, problems)
    test_digests = gather(unlabelled, test, problems)
    seen = {digest: case for case, digest in [*digests.items(), *atlas_digests.items()]}
    problems += [
        f"the test scan {case.image} is also the training scan {seen[digest].image}. Keep it on one side only."
        for case, digest in test_digests.items()
        if digest in seen
    ]
    if not atlases and not problems:
        atlases = [rank(candidates, orientation)[0][0]]
        say(f"The atlas is {atlases[0].name}, the labelled scan most like the others.")
        atlas_digests = gather(labelled, atlases, problems)
        test = [case for case in test if case not in atlases]
    train = [case for case in train if digests.get(case, "") not in atlas_digests.values()]
    if not train:
        kind = "unlabelled scans" if one_shot else "labelled scans"
        problems.append(f"the dataset has no {kind} besides the atlas. Add some to the --dataset folder.")
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return Split(atlases, train, test, extra.cases)


def report(record: Record, arrays: dict[str, np.ndarray]) -> None:
    """The end of --check: align every scan, and name those that do not resemble the atlas."""
    split, space = record.split, record.geometry.around(arrays["reference"])
    # A found organ's space is not made for aligning by intensities.
    space = replace(space, handling=replace(space.handling, overview=None))
    odd = odd_scans(space, [*split.train, *split.test], record.orientation)
    for case, correlation in odd.items():
        log.warning(
            f"{case.image} does not resemble the atlas: their correlation after alignment is {correlation:.2f}. "
            "Check its organ, contrast and orientation, and move it out of the dataset if it does not belong."
        )
    if record.settings.find:
        say("The bodies differ too much to be aligned as they are, so training will first learn to find the organ.")
    scans = f"{len(split.atlases)} labelled, {len(split.train)} training and {len(split.test)} test scans"
    say(f"Of {scans}, {len(odd)} should be looked at." if odd else f"No problems in {scans}.")
