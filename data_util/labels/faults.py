"""Tell a label map from a scan, and from one that was resampled as if its ids were intensities."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from data_util.errors import InputError, some, warn
from data_util.volume import Volume

MANY_IDS = 16  # a label map with more ids must also pass the `patchiness` test
LEAST_PATCHY, PATCHY = 0.4, 0.7  # for what is given as labels, and for what is given as a scan
ON_A_RAMP = 0.9  # of an id's voxels, for it to be made by interpolation
MANY_RAMP_IDS = 8
EXACT_IN_FLOAT32 = 2**24


def patchiness(data: np.ndarray) -> float:
    """The share of non-zero voxels that equal their neighbour: high in a label map, low in a scan."""
    rows = np.moveaxis(data, int(np.argmax(data.shape)) if data.shape[2] < 4 else 2, 2)[::2, ::2]
    inside = rows[..., 1:] != 0
    return float((inside & (rows[..., 1:] == rows[..., :-1])).sum() / max(inside.sum(), 1))


def looks_like_labels(data: np.ndarray) -> bool:
    values = np.unique(data[::2, ::2, ::2])
    whole = np.array_equal(values, np.round(values)) and values[0] == 0
    return whole and len(values) > 1 and (len(values) <= 4 or (len(values) < 200 and patchiness(data) > PATCHY))


def whole_ids(volume: Volume, most: int) -> Volume:
    """With exact int32 ids, though they may be stored as floats such as 2.9999. There may be `most` of them."""
    data = volume.data
    if data.dtype.kind == "f":
        data = np.nan_to_num(data, posinf=0, neginf=0)
        whole = np.rint(data)
        if np.abs(data - whole).max() > 0.1:
            raise InputError(
                f"{volume.source} has values that are not whole numbers, so it looks like a scan or an interpolated "
                "label map. Check that the scan and its labels are not swapped, and resample labels by nearest "
                "neighbour."
            )
        if data.dtype == np.float32 and whole.max() > EXACT_IN_FLOAT32:
            warn(
                f"{volume.source} stores its ids as float32, which cannot hold every whole number over 2**24 = "
                f"{EXACT_IN_FLOAT32:,}. Its larger ids were probably rounded, so some structures may have merged, and "
                "a table of names will not match. Save the original labels as 32-bit integers."
            )
        data = whole
    count = len(np.unique(data[::2, ::2, ::2]))
    if count > MANY_IDS and patchiness(data) < LEAST_PATCHY:
        raise InputError(
            f"{volume.source} has over {count - 1:,} distinct values that change from voxel to voxel, so it looks "
            "like a scan, not a label map. Are the scan and its labels swapped?"
        )
    if count > MANY_IDS and (structures := np.count_nonzero(np.unique(data))) > most:
        raise InputError(
            f"{volume.source} has {structures:,} structures, and the limit is {most:,}. Merge or remove some "
            "structures, or check that the scan and its labels are not swapped."
        )
    if data.min() < 0 or data.max() >= 2**31:
        raise InputError(
            f"{volume.source} has ids from {data.min():g} to {data.max():g}, but ids must be from 0 to {2**31 - 1:,}. "
            "Renumber the labels."
        )
    return replace(volume, data=data.astype(np.int32))


def check_interpolation(labels: Volume) -> None:
    """Linear interpolation makes ids that occur only on the way from a lower id to a higher one."""
    if labels.is_series:
        for frame in labels.frames:
            check_interpolation(frame)
        return
    boxes = ndimage.find_objects((labels.data > 0).view(np.uint8))
    if labels.segments or not boxes:
        return
    data = np.pad(labels.data[boxes[0]], 1)
    between = np.zeros(data.shape, bool)
    for axis in range(3):
        along = np.moveaxis(data, axis, 0)
        up, down = along[1:] > along[:-1], along[1:] < along[:-1]
        np.moveaxis(between, axis, 0)[1:-1] |= (up[1:] & up[:-1]) | (down[1:] & down[:-1])
    ids, counts = np.unique(data[data > 0], return_counts=True)
    on_ramps = np.bincount(np.searchsorted(ids, data[between]), minlength=len(ids))
    made = ids[on_ramps >= ON_A_RAMP * counts].tolist()
    cause = (
        f"{labels.source} seems to have been resampled by linear interpolation: {len(made)} of its {len(ids)} ids "
        f"({some(made)}) occur only on the borders between other labels. Resample the original label map by nearest "
        "neighbour."
    )
    if len(made) >= max(MANY_RAMP_IDS, len(ids) / 2):
        raise InputError(cause)
    if len(made) >= 2:
        warn(cause)
