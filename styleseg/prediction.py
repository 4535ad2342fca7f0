"""Predict with a trained run: many scans into a folder, or one from Python."""

import base64
import html
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import SimpleITK as sitk

from data_util.console import say
from data_util.datasets.discover import find_maps
from data_util.datasets.loading import along_the_fourth_axis, together
from data_util.errors import InputError, suggestion, warn
from data_util.formats import itk_image
from data_util.formats.options import VoxelSize, as_one_option
from data_util.formats.reading import one_volume, read_series, read_whole
from data_util.formats.table import split_name
from data_util.labels.table import LabelTable
from data_util.quantities import rounded, volume_unit
from data_util.volume import Volume
from styleseg.figures import KINDS
from styleseg.inference.series import anchor_of, label_series
from styleseg.inference.signals import sizes
from styleseg.methods import hooks_of
from styleseg.results.batch import Asked, Batch
from styleseg.results.extras import chosen_extras
from styleseg.results.quality import rated
from styleseg.results.tables import mean_estimate, quality_rows
from styleseg.run.estimated import about_scans
from styleseg.run.folder import Run
from styleseg.runtime.arguments import PathLike, listed, words_of
from styleseg.runtime.threads import one_blas_thread
from styleseg.scoring.summary import Row
from styleseg.study.opening import default_folder
from styleseg.study.requests import absolute

Image = nib.spatialimages.SpatialImage | sitk.Image | PathLike


def _paths(given: PathLike | Sequence[PathLike]) -> list[Path]:
    paths = [given] if isinstance(given, PathLike) else given
    if not isinstance(paths, Sequence) or not all(isinstance(path, PathLike) for path in paths):
        raise InputError("predict takes paths of files and folders. For an image in memory, use load(run).predict.")
    return [Path(path) for path in paths]


def _share(shard: str) -> slice:
    match = re.fullmatch(r"(\d+)/(\d+)", shard)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard {shard} is not valid. Give I/N with I from 1 to N, as in 1/4.")
    return slice(int(match[1]) - 1, None, int(match[2]))


@one_blas_thread()
def predict(
    scans: PathLike | Sequence[PathLike] = (),
    *,
    run: PathLike | None = None,
    out: PathLike | None = None,
    using: str | None = None,
    save: str | Sequence[str] = (),
    maps: PathLike | Sequence[PathLike] = (),
    bids: PathLike | None = None,
    shard: str = "1/1",
    orientation: str | None = None,
    overwrite: bool = False,
    voxel_scale: float | None = None,
    volume: int | None = None,
    voxel_size: VoxelSize | None = None,
) -> list[Row]:
    """Segment files and folders into `out`, with the tables and the report. Gives the rows of qc.csv as dictionaries.

    The arguments are predict.py's options. Bad input raises `InputError`, once every good scan is finished.
    """
    share, paths = _share(shard), _paths(scans)
    trained = Run.open(run)
    route, extras = trained.route(using), chosen_extras(trained, words_of(save))
    found = hooks_of(trained.settings.method).find(trained, paths)
    if not paths:
        orientation = orientation or trained.record.orientation
    orientation = as_one_option(orientation, voxel_scale, volume, voxel_size)
    folder = Path(out) if out else default_folder(trained, route)
    for place in _paths(maps):
        find_maps(
            place, [split_name(case.image)[0] for case in found.cases]
        )  # A wrong path is refused before the work.
    batch = Batch(trained, folder, route, orientation, overwrite)
    asked = Asked(absolute(paths), extras, absolute(_paths(maps)), absolute([Path(bids)] if bids else []))
    now = batch(found.cases, asked, share)
    if problems := [*found.problems, *batch.problems]:
        raise InputError(*problems)
    say(f"The label maps are in {folder}, with measurements.csv, volumes.csv, qc.csv and report.html.")
    if (estimate := mean_estimate(now)) is not None:
        say(f"{about_scans(estimate, len(now.counted))} estimates.csv has each structure's estimate.")
    return quality_rows(now)


@dataclass(frozen=True)
class Examined:
    """`probabilities` has the background and then each label, along a fourth axis. `quality` is a row of qc.csv.

    `volumes` are in mm³, by each structure's name. In a notebook, it shows itself as a picture.
    """

    labels: Any
    probabilities: Any
    quality: dict[str, Any]
    volumes: dict[str, float]
    _shown: tuple[Volume, np.ndarray, LabelTable] = field(repr=False)

    def figure(self, kind: str = "outlines", structures: str | Sequence[str] = ()) -> Any:
        """A Matplotlib figure: outlines, overlay or 3d."""
        from styleseg.results import illustrations  # Matplotlib is slow to load.

        if kind not in (kinds := KINDS[:3]):
            raise InputError(f"{kind} is not a kind of figure of one scan. {suggestion(kind, kinds)}")
        shown = illustrations.Shown(self._shown[0].source, *self._shown, {})
        return illustrations.of_a_scan(shown, kind, listed(structures))

    def _repr_html_(self) -> str:
        picture = base64.b64encode(self.figure()._repr_png_()).decode() if any(self.volumes.values()) else ""
        unit, mm3 = volume_unit(self.volumes.values())
        rows = (
            f"<tr><td>{html.escape(name)}</td><td>{rounded(own / mm3)}</td></tr>" for name, own in self.volumes.items()
        )
        flag = (
            f"<p><b>Check this result:</b> {html.escape(self.quality['reason'])}.</p>" if self.quality["flag"] else ""
        )
        image = f'<img src="data:image/png;base64,{picture}" alt="The outlines in three planes">' if picture else ""
        return f"{flag}{image}<table><tr><th>Structure</th><th>Volume ({unit})</th></tr>{''.join(rows)}</table>"


def _as_given(image: nib.Nifti1Image, given: Image | None, is_vector: bool = False) -> Any:
    if not isinstance(given, sitk.Image):
        return image
    return itk_image.like(given, np.asanyarray(image.dataobj), is_vector)


class Model:
    """Made by `styleseg.load`."""

    def __init__(self, run: Run) -> None:
        if run.caution:
            warn(run.caution)
        hooks = hooks_of(run.settings.method)
        self._run, self._place, self._predictor = run, hooks.placer(run), hooks.predictor(run.trained)

    @property
    def labels(self) -> dict[int, str]:
        """The name of each id that the model writes, besides 0."""
        return self._run.table.names_by_id

    def _read(
        self, image: Any, flair: Image | None, orientation: str | None, voxel_size: VoxelSize | None
    ) -> tuple[Volume, Image | None]:
        """The scan, and the one of the given images on whose grid it lies."""
        orientation = as_one_option(orientation, None, None, voxel_size)
        given = [*(image if isinstance(image, list | tuple) else [image]), *([] if flair is None else [flair])]
        sources = [itk_image.as_nibabel(one) if isinstance(one, sitk.Image) else one for one in given]
        if all(one is None for one in sources):
            raise InputError("a scan must be a path, a nibabel image or a SimpleITK image, and none was given.")
        if len(sources) == 1 and self._run.space.channels > 1 and not self._run.record.contrasts.endings:
            whole = read_whole(sources[0], orientation)
            if whole.is_series:
                return along_the_fourth_axis(whole, self._run.space.channels), given[0]
        scan = together([None if one is None else read_series(one, orientation) for one in sources])
        return scan, given[scan.lead]

    @one_blas_thread()
    def predict(
        self,
        image: Image | Sequence[Image | None],
        *,
        flair: Image | None = None,
        using: str | None = None,
        orientation: str | None = None,
        voxel_size: VoxelSize | None = None,
    ) -> Any:
        """The label map of a file or an image, on its own grid: in SimpleITK if the image was, or else in nibabel.

        Several contrasts come as a list, with None for one that is missing. A time series gets a 4D label map.
        `using` is "segmentation" or "registration". An anatomy-lesion run finds a lesion only if given the `flair`.
        """
        route, (scan, given) = self._run.route(using), self._read(image, flair, orientation, voxel_size)
        classes, signals = label_series(self._predictor, scan, anchor_of(scan, self._place), route, checked=True)
        if reasons := dict.fromkeys(filter(None, (rated(one, self._run)["reason"] for one in signals))):
            warn(f"check the result for {scan.source}: {'; '.join(reasons)}.")
        return _as_given(scan.as_image(self._run.table.to_ids(classes)), given)

    @one_blas_thread()
    def examine(
        self,
        image: Image | Sequence[Image | None],
        *,
        flair: Image | None = None,
        orientation: str | None = None,
        voxel_size: VoxelSize | None = None,
    ) -> Examined:
        """As `predict` on one volume, with its quality and, if the run has a single U-Net, its probabilities."""
        route, (scan, given) = self._run.route(None), self._read(image, flair, orientation, voxel_size)
        placed = self._place(one_volume(scan))
        result = self._predictor.infer(placed, route, ["probabilities"])
        classes, images = self._predictor.own_grid(scan, placed, result, route, ["probabilities"])
        labels, probabilities = scan.as_image(self._run.table.to_ids(classes)), None
        if "probabilities" in images:
            shares = np.asanyarray(images["probabilities"].dataobj) / np.float32(255)
            probabilities = _as_given(scan.as_image(scan.in_ras(shares)), given, is_vector=True)
        table, quality = self._run.table, rated(result.signals, self._run)
        volumes = dict(zip(table.names[1:], (sizes(classes, len(table)) * scan.voxel_mm3).tolist(), strict=True))
        return Examined(_as_given(labels, given), probabilities, quality, volumes, (scan, classes, table))


def load(run: str | Path | None = None) -> Model:
    """Open a run folder or a packed model, or else the latest run."""
    return Model(Run.open(run))
