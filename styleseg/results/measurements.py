"""Measure each structure on its scan's own grid: where it is, its shape, and its intensities."""

import math
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine
from scipy import ndimage

from data_util.geometry.components import TOUCHING
from data_util.labels.table import LabelTable
from data_util.volume import Volume, split
from styleseg.scoring.summary import Row


class Measures(NamedTuple):
    """The centroid is in RAS millimetres. Intensities are in the scan's own units, over the voxels that have one."""

    volume_mm3: float = 0.0
    centroid_x_mm: float = math.nan
    centroid_y_mm: float = math.nan
    centroid_z_mm: float = math.nan
    surface_mm2: float = 0.0
    components: int = 0
    mean: float = math.nan
    sd: float = math.nan
    median: float = math.nan


def _intensities(values: np.ndarray) -> tuple[float, float, float]:
    values = values[np.isfinite(values)].astype(float)
    if not values.size:
        return math.nan, math.nan, math.nan
    return float(values.mean()), float(values.std(ddof=1)) if values.size > 1 else math.nan, float(np.median(values))


def _of_a_volume(scan: Volume, classes: np.ndarray, count: int) -> list[Measures]:
    found = [Measures()] * (count - 1)
    for box in ndimage.find_objects((classes > 0).view(np.uint8)):
        cropped, corner = classes[box].astype(np.uint16), [side.start for side in box]
        image, shapes = sitk.GetImageFromArray(cropped), sitk.LabelShapeStatisticsImageFilter()
        image.SetSpacing(scan.spacing[::-1].tolist())  # SimpleITK numbers the axes in the opposite order.
        shapes.SetNumberOfWorkUnits(1)  # The networks have the cores.
        shapes.Execute(image)
        for index, own in enumerate(ndimage.find_objects(cropped), start=1):
            if own is not None:
                mask = cropped[own] == index
                x, y, z = apply_affine(scan.affine, shapes.GetCentroid(index)[::-1] / scan.spacing + corner).tolist()
                volume, components = shapes.GetNumberOfPixels(index) * scan.voxel_mm3, ndimage.label(mask, TOUCHING)[1]
                intensities = _intensities(scan.data[box][own][mask])
                found[index - 1] = Measures(volume, x, y, z, shapes.GetPerimeter(index), components, *intensities)
    return found


def _at_the_edge(classes: np.ndarray) -> set[int]:
    return {int(one) for axis in range(3) for one in np.unique(np.take(classes, [0, -1], axis))}


def measured(scan: Volume, classes: np.ndarray, table: LabelTable) -> list[Row]:
    """A row for each structure of each frame. `frame` counts from 1, and is None unless the scan is a series.

    A structure `is_cut` if it touches the edge of the scan.
    """
    rows = []
    for number, (frame, own) in enumerate(zip(scan.frames, split(classes), strict=True), start=1):
        cut = _at_the_edge(own)
        for index, measures in enumerate(_of_a_volume(frame, own, len(table)), start=1):
            which = {
                "frame": number if scan.is_series else None,
                "structure": table.names[index],
                "id": table.ids[index],
            }
            rows.append(which | measures._asdict() | {"is_cut": index in cut})
    return rows
