"""Recover a structure that the U-Net finds in hardly any scan, because it looks very different in the atlas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from data_util.geometry.unclaimed import Organ, Search
from styleseg.inference.signals import sizes
from styleseg.run.labelled import UNKNOWN
from styleseg.run.trained import TrainedModel

LOST = 0.25  # the Dice of the U-Net's labels with the warped atlas's, in the median scan
GROWN = 2.0  # times its volume in the atlas. So large a structure has been recovered already
LEAST_SCORE = 0.3  # of the median scan's candidate. Shrunken kidneys had 0.5 or more, and other structures 0.15 or less
SIZE_SPREAD = 2.0  # the most that a candidate's volume may differ from the usual one, as a factor
UNSURE_WITHIN = 4.0  # radii of the structure
FEWEST_SCANS = 4

Reader = Callable[[int, str], np.ndarray]  # from a scan's number and a name to that array of its pseudo-labels


@dataclass(frozen=True)
class Recovered:
    """`masks` has the organ in each scan in which it is clear."""

    name: str
    search: Search
    masks: dict[int, np.ndarray]

    def put_into(self, classes: np.ndarray, scan: int) -> None:
        """In the other scans, the background around its place becomes UNKNOWN, as the organ may lie there."""
        part = classes[self.search.box]
        if scan in self.masks:
            part[part == self.search.index] = 0
            part[self.masks[scan]] = self.search.index
        else:
            part[np.isin(part, (0, self.search.index)) & (self.search.distance < UNSURE_WITHIN)] = UNKNOWN


def _clear(organs: dict[int, Organ]) -> dict[int, np.ndarray]:
    """The better candidates, if they agree in size."""
    usual_score = np.median([one.score for one in organs.values()])
    if usual_score < LEAST_SCORE:
        return {}
    logs = {scan: np.log(one.mask.sum()) for scan, one in organs.items() if one.score >= 0.75 * usual_score}
    usual = np.median([*logs.values()])
    return {scan: organs[scan].mask for scan, size in logs.items() if abs(size - usual) <= np.log(SIZE_SPREAD)}


def _first_contrast(image: np.ndarray) -> np.ndarray:
    return image.reshape(*image.shape[:3], -1)[..., 0]


def recovered(
    trained: TrainedModel, images: Callable[[int], np.ndarray], scans: Sequence[int], read: Reader
) -> list[Recovered]:
    """Each of the `scans` has its "classes", and in "agreeing" each structure's Dice with the warped atlas."""
    if len(scans) < FEWEST_SCANS:
        return []
    space, atlas, count, found = trained.space, trained.classes[0], len(trained.table), []
    usual = np.median([sizes(read(scan, "classes"), count) for scan in scans], axis=0)
    is_lost = np.median([read(scan, "agreeing") for scan in scans], axis=0) < LOST
    for index in (np.flatnonzero(is_lost & (usual < GROWN * sizes(atlas, count))) + 1).tolist():
        search = Search.of_atlas(atlas, _first_contrast(trained.images[0]), space.spacing, space.slice_axis, index)
        masks = _clear({scan: search(read(scan, "classes"), _first_contrast(images(scan))) for scan in scans})
        if len(masks) >= FEWEST_SCANS / 2:
            found.append(Recovered(trained.table.names[index], search, masks))
    return found
