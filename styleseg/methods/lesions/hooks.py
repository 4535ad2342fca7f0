"""Where the lesion method departs from the others: it has patients, each with a T1 and a FLAIR."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.loading import read_case
from data_util.errors import InputError, warn
from data_util.geometry.space import Placed
from data_util.labels.table import LabelTable
from data_util.volume import Volume
from styleseg.methods.hooks import Found, Hooks, Placer
from styleseg.methods.lesions.patients import check_patient, find_patients, read_mask, sequences_of
from styleseg.methods.lesions.sequences import place_patient
from styleseg.run.folder import Run
from styleseg.run.settings import Settings
from styleseg.run.trained import TrainedModel
from styleseg.runtime.ahead import gather

if TYPE_CHECKING:
    from styleseg.inference.predictor import Predictor


class LesionHooks(Hooks):
    takes_extra_set = True

    def rules(self, settings: Settings) -> list[tuple[bool, str]]:
        multiple, space = settings.side_multiple, settings.space
        return [
            (settings.lesions.meta_patch % multiple == 0, f"meta_patch must be a multiple of {multiple}"),
            (settings.lesions.fills <= 6, "fills must be 6 at most"),
            (not (settings.has_localiser or space.keep_slices), "anatomy-lesion cannot use a localiser or keep_slices"),
        ]

    def extra_set(self, folder: Path, orientation: str | None) -> Found:
        patients, problems = find_patients([folder], masks=True)
        if not (patients or problems):
            problems.append(
                f"{folder} holds no patients. Give each patient a folder with files that end in _t1, _flair and _seg."
            )
        gather(functools.partial(check_patient, orientation=orientation), patients, problems)
        return Found(patients, problems)

    def label_table(self, table: LabelTable, extra_id: int | None) -> LabelTable:
        free = max(table.ids) + 1
        id_ = free if extra_id is None else extra_id
        if id_ in table.ids or not 0 < id_ < 2**31:
            raise InputError(f"--lesion-id {id_} is taken or out of range. Give an unused id, such as {free}.")
        return table.with_class(id_, "Lesion")

    def place_extra(self, run: Run, case: Case, labelled: bool) -> tuple[Placed, np.ndarray | None]:
        """A patient's classes are the lesion mask, which may lie on the grid of either scan."""
        t1, flair = sequences_of(read_case(case, run.record.orientation))
        placed, to_flair = place_patient(run.space, t1, flair, mirror=bool(run.table.opposite))
        mask, drawn_on = read_mask(case, t1, flair, run.record.orientation)
        matrix = placed.matrix if drawn_on is t1 else to_flair
        return placed, run.space.classes(mask.data > 0, matrix).astype(np.uint8)

    def find(self, run: Run, paths: Sequence[Path]) -> Found:
        patients, problems = find_patients(paths, masks=False)
        if patients or problems:
            return Found(patients, problems)
        found = super().find(run, paths)
        warn("these scans have no FLAIR, so each is treated as a T1. The anatomy is segmented, but no lesion.")
        return found

    def placer(self, run: Run) -> Placer:
        alone = super().placer(run)

        def place(scan: Volume) -> Placed:
            if len(scan.further) != 1 or scan.further[0] is None or scan.lead:
                return alone(scan)
            return place_patient(run.space, *sequences_of(scan), bool(run.table.opposite))[0]

        return place

    def predictor(self, trained: TrainedModel) -> "Predictor":
        from styleseg.methods.lesions.predictor import LesionPredictor

        return LesionPredictor(trained)


HOOKS = LesionHooks()
