"""Predict with a trained run: many scans into a folder, or one from Python."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib

from data_util.console import say
from data_util.errors import warn
from data_util.formats.header import check_orientation
from data_util.formats.reading import read_scan
from styleseg.methods import hooks_of
from styleseg.results.batch import Batch, default_folder
from styleseg.results.extras import chosen_extras
from styleseg.run.folder import Run
from styleseg.runtime.threads import one_blas_thread


def predict(
    scans: Sequence[str] = (),
    *,
    run: str | None = None,
    out: str | None = None,
    using: str | None = None,
    save: Sequence[str] = (),
    share: slice = slice(None),
    orientation: str | None = None,
    overwrite: bool = False,
) -> None:
    """The work of predict.py. `share` picks this process's part of the scans."""
    check_orientation(orientation)
    trained = Run.open(run)
    route, extras = trained.route(using), chosen_extras(trained, save)
    found = hooks_of(trained.settings.method).find(trained, [Path(scan) for scan in scans])
    if not scans:
        orientation = orientation or trained.record.orientation
    folder = Path(out) if out else default_folder(trained, route)
    batch = Batch(trained, folder, route, extras, orientation)
    batch.problems += found.problems
    batch.inputs = [Path(scan) for scan in scans]
    batch(found.cases, overwrite, share)
    say(f"The label maps are in {folder}, with volumes.csv, qc.csv and report.html.")


class Model:
    """Made by `styleseg.load`."""

    def __init__(self, run: Run) -> None:
        if run.warning:
            warn(run.warning)
        hooks = hooks_of(run.settings.method)
        self._run, self._place, self._predictor = run, hooks.placer(run), hooks.predictor(run)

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
        route = self._run.route(using)
        channels = [read_scan(source, orientation) for source in ([image] if flair is None else [image, flair])]
        scan, placed = channels[0], self._place(channels)
        classes, _ = self._predictor.own_grid(scan, placed, self._predictor.infer(placed, route), route)
        return scan.as_image(self._run.table.to_ids(classes))


def load(run: str | Path | None = None) -> Model:
    """Open a run folder, or else the latest run."""
    return Model(Run.open(run))
