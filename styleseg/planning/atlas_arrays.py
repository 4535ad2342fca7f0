"""Bring the atlases, and their mirror images, into the working space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from data_util.geometry.intensity import Scaled
from data_util.geometry.overview import Layout, Overview, pose
from data_util.geometry.space import Placed, Space
from data_util.geometry.symmetry import mirrored
from data_util.labels.table import LabelTable

AROUND_LONE = 2  # voxels


@dataclass(frozen=True)
class Labelled:
    """A scan with its classes, on its own grid."""

    scan: Scaled
    classes: np.ndarray


def _placed(space: Space, atlases: Sequence[Labelled], count: int) -> list[Placed]:
    """By their labels, if that is how a finder will place the other scans."""
    if not (steps := space.handling.overview):
        return [space.place(atlas.scan) for atlas in atlases]
    layouts = []
    for atlas in atlases:
        overview = Overview.of(atlas.scan, space.atlas, steps)
        layouts.append(Layout.of(overview, overview.classes(atlas.classes), count))
    poses = [np.eye(4), *(pose(layouts[0], layout, space.slice_axis is not None) for layout in layouts[1:])]
    return [space.place_at(atlas.scan, at) for atlas, at in zip(atlases, poses, strict=True)]


def atlas_arrays(space: Space, table: LabelTable, atlases: Sequence[Labelled]) -> dict[str, np.ndarray]:
    """What a run keeps in atlas/. The first of `atlases` is the space's own."""
    count, sources = len(atlases), list(atlases)
    if table.opposite:
        sources += [Labelled(mirrored(one.scan), np.array(table.opposite)[one.classes[::-1]]) for one in atlases]
    placed = _placed(space, sources, len(table))
    classes = np.stack([space.classes(one.classes, at.matrix) for one, at in zip(sources, placed, strict=True)])
    known = np.ones(classes.shape, bool)
    if table.lone:
        # A mirror image has a lone structure on the wrong side, and nobody has labelled its right one.
        lone = np.isin(classes[:count], table.lone) | np.isin(classes[count:], table.lone)
        classes[count:][lone] = classes[:count][lone]
        known[count:] = [~ndimage.binary_dilation(one, iterations=AROUND_LONE) for one in lone]
    arrays = {
        "reference": space.atlas.data.astype(np.float16),
        "reference_classes": atlases[0].classes,
        "images": np.stack([one.image for one in placed]).astype(np.float16),
        "classes": classes.astype(table.dtype),
    }
    return arrays if known.all() else arrays | {"known": known.astype(np.uint8)}
