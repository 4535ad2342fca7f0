"""What `predict --save` can write besides the label map."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.discover import EXTRAS
from data_util.errors import InputError, some, suggestion, warn
from data_util.files.text import write_csv
from data_util.formats import slicer, tiff
from data_util.formats.dicom import export
from data_util.formats.reading import in_dicom
from data_util.volume import Segment, Volume
from styleseg import __version__
from styleseg.run.folder import Run
from styleseg.study.model import Scan
from styleseg.study.outputs import Writer

FROM_NETWORKS = {
    "probabilities": "segmenter",
    "confidence": "registrar",
    "warped-atlas": "registrar",
    "warp": "registrar",
}
_OF_LABELS = {
    "slicer": slicer.write,
    "tiff": tiff.write,
    "dicom-seg": functools.partial(export.write_seg, version=__version__),
    "rtstruct": functools.partial(export.write_rtstruct, version=__version__),
}
MESHES = "meshes"
STL_HEADER = 80  # bytes
_FOR_DICOM = ("dicom-seg", "rtstruct")


def chosen_extras(run: Run, words: Sequence[str]) -> list[str]:
    """What the words of --save mean for this run."""
    for word in words:
        if word not in (*EXTRAS, "all"):
            raise InputError(f"--save {word} is not known. {suggestion(word, EXTRAS)}")
        if word in FROM_NETWORKS and not run.has_model(FROM_NETWORKS[word]) and "all" not in words:
            raise InputError(
                f"{run.folder} has no {FROM_NETWORKS[word]}, so it cannot save the {word}. Leave that out of --save."
            )
    if "all" not in words:
        return list(words)
    images = [extra for extra, model in FROM_NETWORKS.items() if run.has_model(model)]
    return images + [word for word in words if word in (*_OF_LABELS, MESHES)]


def check_extras(extras: Sequence[str], cases: Sequence[Case]) -> None:
    """Labels in DICOM need a series to refer to."""
    for extra in (extra for extra in extras if extra in _FOR_DICOM):
        others = [case.image for case in cases if not in_dicom(case.image)]
        if others and len(others) == len(cases):
            raise InputError(f"--save {extra} is for DICOM scans, and none of these is one. Give --save slicer.")
        if others:
            warn(f"{some(others)}: not DICOM, so no {extra} is written.")


def can_have(scan: Scan, extra: str) -> bool:
    return not scan.is_series and (extra not in _FOR_DICOM or in_dicom(Path(scan.sources[0].image)))


def _mesh_writers(listing: Path, scan: Volume, ids: np.ndarray, segments: Sequence[Segment]) -> dict[Path, Writer]:
    """A PLY and an STL file for each structure that the scan has, and a list of them."""
    from trimesh.exchange.ply import export_ply  # It is slow to load.
    from trimesh.exchange.stl import export_stl
    from trimesh.visual import ColorVisuals

    from data_util.geometry.meshes import surface_of

    @functools.lru_cache(maxsize=1)  # A structure's two files are written one after the other.
    def surface(id_: int) -> Any:
        return surface_of(ids == id_, scan.affine)

    def save_stl(segment: Segment, path: Path) -> None:
        path.write_bytes(b"SPACE=RAS".ljust(STL_HEADER) + export_stl(surface(segment.id))[STL_HEADER:])

    def save(segment: Segment, path: Path) -> None:
        mesh = surface(segment.id)
        mesh.visual = ColorVisuals(mesh, vertex_colors=segment.colour or (128, 128, 128))
        # 3D Slicer takes the axes from a comment in the header.
        path.write_bytes(export_ply(mesh).replace(b"element vertex", b"comment SPACE=RAS\nelement vertex", 1))

    present, folder = set(np.unique(ids).tolist()), listing.with_suffix("")
    files = {
        f"{one.id}_{re.sub(r'[^A-Za-z0-9]+', '-', one.name)[:60]}.ply": one for one in segments if one.id in present
    }
    listed = [("id", "structure", "file"), *((one.id, one.name, file) for file, one in files.items())]
    meshes: dict[Path, Writer] = {}
    for file, one in files.items():
        meshes[folder / file] = functools.partial(save, one)
        meshes[(folder / file).with_suffix(".stl")] = functools.partial(save_stl, one)
    return meshes | {listing: functools.partial(write_csv, rows=listed)}


def writers(extra: str, path: Path, scan: Volume, ids: np.ndarray, segments: Sequence[Segment]) -> dict[Path, Writer]:
    """For an `extra` that is the label map in another form."""

    def write(temporary: Path) -> None:
        try:
            _OF_LABELS[extra](temporary, scan, ids, segments)  # type: ignore[operator]
        except (InputError, OSError):
            raise
        except Exception as error:  # The DICOM libraries raise all kinds, on headers that we cannot foresee.
            cause = f"{type(error).__name__}: {str(error)[:120]}"
            raise InputError(
                f"{scan.source} gets no {extra} ({cause}). Its label map is written. Give --save slicer, "
                f"and stop asking for {extra} with: styleseg review --forget {extra}"
            ) from error

    return _mesh_writers(path, scan, ids, segments) if extra == MESHES else {path: write}
