"""Let a finished run label the training scans of another."""

from dataclasses import replace

from data_util.datasets.case import Case
from data_util.datasets.layouts import Dataset
from data_util.errors import InputError
from styleseg.results.batch import Batch
from styleseg.run.folder import Run


def labelled_by(labeller: Run, data: Dataset, orientation: str | None) -> tuple[Dataset, list[Case]]:
    """The dataset with a one-shot run's predictions for its training labels, and that run's atlases."""
    batch = Batch(labeller, labeller.folder / "predictions-anatomy", labeller.routes[0], orientation=orientation)

    def predicted(cases: list[Case]) -> list[Case]:
        return [replace(case, labels=batch.study.path(case.name).absolute()) for case in cases]

    atlases, test = [case for case in labeller.split.atlases if case.labels], data.test
    train = [case for case in data.train if case.name not in {atlas.name for atlas in atlases}]
    if labeller.table.merge.ids:  # Then no true label map matches the predictions, not even an atlas's.
        batch(train + atlases)
        atlases, test = predicted(atlases), [replace(case, labels=None) for case in test]
    else:
        batch(train)
    if batch.problems:
        raise InputError(*batch.problems)
    names = labeller.table.names_by_id | data.names
    return replace(data, train=predicted(train), test=test, names=names), atlases
