"""A trained run as a Python object."""

from pathlib import Path
from typing import Any

import nibabel as nib

from data_util.errors import InputError
from data_util.header import check_orientation
from data_util.intensity import scale
from data_util.reading import read_scan
from data_util.sequences import place_patient
from data_util.space import Placed
from data_util.volume import Volume
from styleseg.blas import one_blas_thread
from styleseg.run import Run


def choose_route(run: Run, using: str | None) -> str:
    """`using` if the run can do it; by default, its segmenter if it has one."""
    if using is None:
        return run.routes[0]
    if using not in run.routes:
        raise InputError(
            f"{run.folder} ({run.settings.method}) cannot predict by {using}. Give --using {run.routes[0]}."
        )
    return using


def read_and_place(run: Run, image: Any, flair: Any, orientation: str | None) -> tuple[Volume, Placed]:
    """A scan as it is, and in the working space."""
    scan = read_scan(image, orientation)
    if flair is None:
        return scan, run.space.place(scale(scan))
    if not run.has_lesions:
        raise InputError(f"{run.folder} was not trained for lesions, and takes no FLAIR. Leave it out.")
    return scan, place_patient(run.space, scan, read_scan(flair, orientation), mirror=bool(run.table.opposite))[0]


class Model:
    """Made by `styleseg.load`."""

    def __init__(self, run: Run) -> None:
        from styleseg.inference.predictor import Predictor

        self._run, self._predictor = run, Predictor(run)

    @property
    def labels(self) -> dict[int, str]:
        """The name of each id that the model writes, besides 0."""
        return self._run.table.names_by_id

    @one_blas_thread()
    def predict(
        self,
        image: nib.spatialimages.SpatialImage | str | Path,
        *,
        flair: nib.spatialimages.SpatialImage | str | Path | None = None,
        using: str | None = None,
        orientation: str | None = None,
    ) -> nib.Nifti1Image:
        """The label map of a nibabel image or a file, on its own grid.

        `using` is "segmentation" or "registration". An anatomy-lesion run finds a lesion only if given the `flair`.
        """
        check_orientation(orientation)
        route = choose_route(self._run, using)
        scan, placed = read_and_place(self._run, image, flair, orientation)
        classes, _ = self._predictor.own_grid(scan, placed, self._predictor.infer(placed, route), route)
        return scan.as_image(self._run.table.to_ids(classes))


def load(run: str | Path | None = None) -> Model:
    """Open a run folder, or else the latest run."""
    return Model(Run.open(run))
