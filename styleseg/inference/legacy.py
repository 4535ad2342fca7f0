"""Predict as earlier releases did, for runs with retired settings. No new run comes here.

Without this code, brain runs of formats 1 and 2 would match their earlier labels at a Dice of under 0.98.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from data_util.geometry.borders import smooth_borders
from styleseg.inference.predictor import Result, Segment
from styleseg.inference.register import Registration
from styleseg.inference.segment import Segmentation, average_into

UNHURRIED_STEPS = (60, 40, 12)  # of refinement on three grids


def _moved(array: np.ndarray, by: Sequence[int]) -> np.ndarray:
    """Shifted by whole voxels. The edge that it leaves is repeated."""
    kept = tuple(slice(max(-step, 0), side - max(step, 0)) for step, side in zip(by, array.shape, strict=True))
    return np.pad(array[kept], [(max(step, 0), max(-step, 0)) for step in by], mode="edge")


class Staggered(Segmentation):
    """Shifts the mirror image by half a block before it is segmented."""

    def __call__(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (classes, margin), shift = self.one_way(image), [side // 2 for side in self.model.block]
        reached = tuple(slice(by, -by or None) for by in shift)
        answer = self.one_way(_moved(image[::-1], shift), True, self._focus)
        other, other_margin = (_moved(one[self._focus], [-by for by in shift])[::-1][reached] for one in answer)
        other = np.array(self.opposite, np.uint16)[other]
        average_into(classes[self._focus][reached], margin[self._focus][reached], other, other_margin)
        return classes, margin


def as_released(predictor: Any) -> Any:
    """A class of predictor, changed to honour `stagger`, `brisk_refinement` and `border_smoothing`."""

    class Released(predictor):
        @functools.cached_property
        def segmentation(self) -> Segment | None:
            today = super().segmentation
            if self.run.record.retired.get("stagger") and isinstance(today, Segmentation) and today.opposite:
                return Staggered(today.model, self.atlases, today.opposite)
            return today

        @functools.cached_property
        def registration(self) -> Registration:
            registration = super().registration
            if "brisk_refinement" in self.run.record.retired:
                registration.three_grid_steps = UNHURRIED_STEPS
            return registration

        def own_grid(self, scan: Any, placed: Any, result: Result, *rest: Any) -> Any:
            if result.margin is not None and (share := self.run.record.retired.get("border_smoothing")):
                classes, margin = smooth_borders(result.classes, result.margin, share, self.run.space.slice_axis)
                result = replace(result, classes=classes, margin=margin)
            return super().own_grid(scan, placed, result, *rest)

    return Released
