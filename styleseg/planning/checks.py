"""Open every file of a dataset, and report all its problems together."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_util.console import counted, say, tracked
from data_util.datasets.case import Case, at_even_steps
from data_util.datasets.layouts import Dataset
from data_util.datasets.loading import read_case
from data_util.errors import InputError, some, warn
from data_util.geometry.contrasts import warn_of_movement
from styleseg.inference.likeness import warn_of_odd_scans
from styleseg.methods.hooks import Found
from styleseg.planning.atlas_choice import rank
from styleseg.planning.measuring import alignments
from styleseg.planning.opening import Inspected, labelled, unlabelled
from styleseg.run.folder import Run
from styleseg.run.plan import described
from styleseg.run.record import Record, Split
from styleseg.runtime.ahead import gather

SAME_STRUCTURES = 0.3  # the lowest intersection over union expected of two people's labels of one scan
FRAMES_A_SERIES, FRAMES_IN_ALL = 4, 80  # Training takes 4 frames of each series, or more while 80 in all allow it.


class BrokenScans(InputError):
    """Some of the problems are those of single unlabelled `scans`, which could be left out."""

    def __init__(self, problems: Sequence[str], scans: dict[Case, str]) -> None:
        super().__init__(*problems)
        self.scans = scans


def _inspect_all(
    opened: Callable[[Case, str | None], dict[Case, Inspected]],
    cases: Sequence[Case],
    orientation: str | None,
    problems: list[str],
    broken: dict[Case, str] | None = None,
) -> dict[Case, Inspected]:
    def attempt(case: Case) -> dict[Case, Inspected]:
        with _recording_failure(case, {} if broken is None else broken):
            return opened(case, orientation)

    return {case: facts for frames in gather(attempt, cases, problems).values() for case, facts in frames.items()}


@contextmanager
def _recording_failure(case: Case, broken: dict[Case, str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        broken[replace(case, frame=None)] = str(error)
        raise


def _split_labels(atlases: dict[Case, Inspected]) -> Iterator[str]:
    """A scan may be given twice with two people's labels, but not with one mask for each structure: ids would clash."""
    for (first, ours), (second, theirs) in itertools.combinations(atlases.items(), 2):
        if ours.digest == theirs.digest and ours.drawn is not None and theirs.drawn is not None:
            both, either = (
                np.bitwise_count(join(ours.drawn, theirs.drawn)).sum() for join in (np.bitwise_and, np.bitwise_or)
            )
            if both < SAME_STRUCTURES * either:
                yield (
                    f"{first.image} is given twice, with the different masks {first.labels} and {second.labels}. "
                    "Put the masks into one folder, and give that folder once as --atlas-labels."
                )


def check_scans(cases: Sequence[Case], orientation: str | None) -> None:
    problems: list[str] = []
    _inspect_all(unlabelled, cases, orientation, problems)
    if problems:
        raise InputError(*problems)


def _missing_contrasts(scans: dict[Case, Inspected], atlas: Case, contrasts: Sequence[str]) -> Iterator[str]:
    """A missing contrast is an error in the first atlas, and only a warning in any other scan."""
    for index, contrast in enumerate(contrasts):
        if index in scans[atlas].missing:
            yield (
                f"the atlas {atlas.image} has no {contrast}. Add that image, or label a patient with every contrast. "
                f"You can also remove {contrast} from --contrasts, or give --contrasts first for one channel only."
            )
        elif names := list(dict.fromkeys(case.name for case, facts in scans.items() if index in facts.missing)):
            warn(f"{', '.join(names)}: there is no {contrast}. Only the other contrasts are used.")


def _thinned(cases: Sequence[Case]) -> list[Case]:
    """Neighbouring frames are nearly the same, so take only a few evenly spaced frames of a long series."""
    series: dict[Path, list[Case]] = {}
    for case in cases:
        series.setdefault(case.image, []).append(case)
    most = max(FRAMES_A_SERIES, FRAMES_IN_ALL // max(len(series), 1))
    return [case for frames in series.values() for case in at_even_steps(frames, most)]


def check(
    dataset: Dataset,
    atlases: list[Case],
    extra: Found,
    one_shot: bool,
    orientation: str | None,
    held_by: Run | None = None,
) -> Split:
    """Open every scan, and raise all the problems together. With no `atlases`, the most typical scan becomes one.

    In training, each frame of a series is a case of its own. The first atlas may have no files, and be `held_by` a run.
    """
    problems, broken = list(extra.problems), dict[Case, str]()
    candidates = [case for case in (dataset.test if dataset.spare_atlas else dataset.train) if case.labels]
    if not atlases and not candidates:
        raise InputError(
            "no label maps were recognised in the dataset. Give one labelled scan as --atlas and --atlas-labels."
        )

    held = {atlases[0]: Inspected("", bool(held_by.space.preprocessing.window))} if held_by else {}
    opened_atlases = held | _inspect_all(labelled, atlases[len(held) :], orientation, problems)
    own_files = {path.resolve() for case in atlases for path in (case.image, case.labels) if path}
    train = [case for case in dataset.train if case.image.resolve() not in own_files and (one_shot or case.labels)]
    if one_shot:  # The other frames of an atlas are scans to learn from.
        train += dict.fromkeys(
            replace(case, frame=None, labels=None) for case in opened_atlases if case.frame is not None
        )
    test = [case for case in dataset.test if not (dataset.spare_atlas and case.image.resolve() in own_files)]
    opened_train = _inspect_all(unlabelled if one_shot else labelled, train, orientation, problems, broken)
    opened_test = _inspect_all(unlabelled, test, orientation, problems, broken)
    trained_on = {facts.digest: case for case, facts in (opened_train | opened_atlases).items()}
    problems += [
        f"the test scan {case.image} is also the training scan {trained_on[facts.digest].image}. "
        "Remove it from either the test scans or the training scans."
        for case, facts in opened_test.items()
        if facts.digest in trained_on
    ]
    if not atlases and not problems:
        lacking = {case.image for case, facts in opened_train.items() if facts.missing}
        typical = rank([case for case in candidates if case.image not in lacking] or candidates, orientation)[0][0]
        say(f"The atlas is {typical.name}, the labelled scan most like the others.")
        opened_atlases = _inspect_all(labelled, [typical], orientation, problems)
        test = [case for case in test if case != typical]
    problems += _split_labels(opened_atlases)
    if (first := next(iter(opened_atlases), None)) and (not atlases or first.image == atlases[0].image):
        everyone = opened_train | opened_test | opened_atlases
        problems += _missing_contrasts(everyone, first, dataset.contrasts.names)
        is_ct = {case.image: facts.is_ct for case, facts in (opened_train | opened_test).items()}
        ct = [image for image in is_ct if is_ct[image]]
        if 0 < len(ct) <= len(is_ct) / 2:
            warn(
                f"{some(ct, 3)}: these scans are in Hounsfield units, and the others are not. A run learns one "
                "contrast, so train on each kind separately. If all are CT, export them with their rescale intercept."
            )
    digests = {facts.digest for facts in opened_atlases.values()}
    distinct = [case for case, facts in opened_train.items() if facts.digest not in digests]
    if not distinct and (opened_train or not train):
        kind = "unlabelled scans" if one_shot else "labelled scans"
        problems.append(f"the dataset has no {kind} besides the atlas. Add some to the --dataset folder.")
    if problems:
        raise BrokenScans(list(dict.fromkeys(problems)), broken) if broken else InputError(*dict.fromkeys(problems))
    return Split(list(opened_atlases), _thinned(distinct) if one_shot else distinct, test, extra.cases)


def report(record: Record, arrays: dict[str, np.ndarray], warnings: Sequence[str]) -> None:
    """The end of --check: align every scan, name those unlike the atlas, and list the plan and the structures."""
    split, space = record.split, record.geometry.around(arrays["reference"])
    # The working space of a localised organ is not suited to intensity-based alignment.
    space = replace(
        space, preprocessing=replace(space.preprocessing, coarse_spacing=None, in_a_body=False, matches=False)
    )
    cases = list({case.image: case for case in [*split.train, *split.test]}.values())
    if space.channels > 1 and not space.preprocessing.registers_contrasts:
        for case in tracked("comparing contrasts", [*split.atlases, *cases], len(split.atlases) + len(cases)):
            if case.image.exists():
                warn_of_movement(read_case(case, record.orientation).frame(0), space.preprocessing.windows)
    found = np.array([one.correlation for one in alignments(space, cases, record.orientation, True)])
    warn_of_odd_scans(cases, found, space.preprocessing.in_a_body)
    say(described(record.plan))
    structures = [f"{name} ({id_})" for id_, name in record.table.names_by_id.items()]
    say(f"{counted(len(structures), 'structure')} to learn: {some(structures, 12)}.")
    if record.fingerprint and record.fingerprint.mismatch.causes:
        say(
            "This check cannot tell how accurate an adapted atlas will be. The workbench shows its labels on one of "
            "your scans before training, and report.html shows the results after it."
        )
    scans = f"{len(split.atlases)} labelled, {len(split.train)} training and {len(split.test)} test scans"
    say(f"Training can start on {scans}. Read the warnings first." if warnings else f"No problems in {scans}.")
