"""Bring the atlases, and their mirror images, into the working space."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from data_util.geometry.coarse_scan import CoarseScan, Layout, coarse_spacing, pose
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Placed, Space
from data_util.geometry.symmetry import mirrored
from data_util.labels.table import LabelTable
from styleseg.inference.signals import agreement
from styleseg.run.folder import SAMPLES
from styleseg.run.labelled import Labelled

AROUND_LONE = 2  # voxels
MISSED = 0.35  # the Dice with the first atlas, under which an alignment has failed


def as_stored(scan: Scaled) -> Scaled:
    """Rounded, so that training and prediction align a scan alike. All contrasts are masked if the first is."""
    further = tuple(one and as_stored(replace(one, masked=scan.masked)) for one in scan.further)
    return replace(scan, data=scan.data.astype(np.float16).astype(np.float32), further=further)


def _mirror_image(atlas: Labelled, opposite: Sequence[int]) -> Labelled:
    scan = replace(atlas.scan, data=atlas.scan.data[::-1])
    return Labelled(scan, np.array(opposite)[atlas.classes[::-1]], None if atlas.known is None else atlas.known[::-1])


def _by_labels(space: Space, scans: Sequence[Scaled], classes: Sequence[np.ndarray], count: int) -> list[Placed]:
    steps, layouts = space.preprocessing.coarse_spacing or coarse_spacing(space.atlas, classes[0]), []
    for scan, own in zip(scans, classes, strict=True):
        coarse = CoarseScan.of(scan, space.atlas, steps)
        layouts.append(Layout.of(coarse, coarse.classes(own), count))
    poses = [np.eye(4), *(pose(layouts[0], layout, space.slice_axis is not None) for layout in layouts[1:])]
    return [space.place_at(scan, at) for scan, at in zip(scans, poses, strict=True)]


def _placed(space: Space, scans: Sequence[Scaled], classes: Sequence[np.ndarray], count: int) -> list[Placed]:
    """As the other scans will be placed. Where alignment misses, the labels know better."""
    if space.preprocessing.is_localised:
        return _by_labels(space, scans, classes, count)
    placed, first = [space.place(scan) for scan in scans], space.classes(classes[0], space.matrix)

    def overlap(index: int, at: Placed) -> float:
        return agreement(first, space.classes(classes[index], at.matrix), count)

    for index in range(1, len(scans)):
        if overlap(index, placed[index]) < MISSED:
            other = _by_labels(space, [scans[0], scans[index]], [classes[0], classes[index]], count)[1]
            placed[index] = max(placed[index], other, key=functools.partial(overlap, index))
    return placed


def atlas_arrays(
    space: Space, table: LabelTable, atlases: Sequence[Labelled], further: Sequence[Scaled]
) -> dict[str, np.ndarray]:
    """What a run keeps in atlas/. The first of `atlases` is the space's own, and the others' images are `further`."""
    count, sources = len(atlases), list(atlases)
    scans = [space.atlas, *further]
    if table.opposite:
        sources += [_mirror_image(atlas, table.opposite) for atlas in atlases]
        scans += [mirrored(scan) for scan in scans]
    placed = _placed(space, scans, [one.classes for one in sources], len(table))
    classes = np.stack([space.classes(one.classes, at.matrix) for one, at in zip(sources, placed, strict=True)])
    known = np.stack([one.known_on(at.matrix, space.shape) for one, at in zip(sources, placed, strict=True)])
    if table.lone:
        # A mirror image has a lone structure on the wrong side, and nobody has labelled its right one.
        lone = np.isin(classes[:count], table.lone) | np.isin(classes[count:], table.lone)
        classes[count:][lone] = classes[:count][lone]
        known[count:] &= [~ndimage.binary_dilation(one, iterations=AROUND_LONE) for one in lone]
    arrays = {
        "reference": space.atlas.stacked(lambda one, _: one.data).astype(np.float16),
        "reference_classes": atlases[0].classes,
        "images": np.stack([one.image for one in placed]).astype(np.float16),
        "classes": classes.astype(table.dtype),
    }
    if space.samples is not None:
        arrays[SAMPLES] = space.samples
    if atlases[0].known is not None:
        arrays["reference_known"] = atlases[0].known
    return arrays if known.all() else arrays | {"known": known.astype(np.uint8)}
