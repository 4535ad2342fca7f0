"""Measure each structure on its scan's own grid: where it is, its shape, and its intensities."""

import math
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine
from scipy import ndimage

from data_util.geometry.components import TOUCHING
from data_util.labels.regions import Regions, region_id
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
    minimum: float = math.nan
    percentile_5: float = math.nan
    percentile_25: float = math.nan
    percentile_75: float = math.nan
    percentile_95: float = math.nan
    maximum: float = math.nan


def _intensities(values: np.ndarray) -> list[float]:
    """The fields of `Measures` from the mean on, or none."""
    values = np.sort(values[np.isfinite(values)]).astype(float)  # Sorting once is quicker than seven selections.
    if not values.size:
        return []
    ranks = np.array([0.5, 0, 0.05, 0.25, 0.75, 0.95, 1]) * (values.size - 1)
    below, above = values[np.floor(ranks).astype(int)], values[np.ceil(ranks).astype(int)]
    deviation = float(values.std(ddof=1)) if values.size > 1 else math.nan
    return [float(values.mean()), deviation, *(below + ranks % 1 * (above - below)).tolist()]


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


def measured(scan: Volume, classes: np.ndarray, table: LabelTable, regions: Regions) -> list[Row]:
    """A row for each structure, and then each region, of each frame.

    `frame` counts from 1, and is None unless the scan is a series.
    A structure `is_cut` if it touches the edge of the scan.
    """
    rows = []
    for number, (frame, own) in enumerate(zip(scan.frames, split(classes), strict=True), start=1):
        cut, when = _at_the_edge(own), {"frame": number if scan.is_series else None}
        for index, measures in enumerate(_of_a_volume(frame, own, len(table)), start=1):
            which = {"structure": table.names[index], "id": table.ids[index], "is_cut": index in cut}
            rows.append(when | which | measures._asdict())
        for name, ids in regions.items():
            is_member = np.isin(table.ids, ids)
            which = {"structure": name, "id": region_id(ids), "is_cut": bool(is_member[list(cut)].any())}
            rows.append(when | which | _of_a_volume(frame, is_member[own], 2)[0]._asdict())
    return rows
