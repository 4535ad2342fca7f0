"""What `predict --save` can write besides the label map."""

import functools
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_util.datasets.case import Case
from data_util.datasets.discover import EXTRAS
from data_util.errors import InputError, suggestion
from data_util.files.text import write_csv
from data_util.formats import ply, slicer
from data_util.formats.dicom import export
from data_util.formats.reading import in_dicom
from data_util.volume import Segment, Volume
from styleseg import __version__
from styleseg.results.outputs import MESHES, Writer
from styleseg.run.folder import Run

_NEEDS = {"probabilities": "segmenter", "confidence": "registrar", "warped-atlas": "registrar", "warp": "registrar"}
_OF_LABELS = {
    "slicer": slicer.write,
    "dicom-seg": functools.partial(export.write_seg, version=__version__),
    "rtstruct": functools.partial(export.write_rtstruct, version=__version__),
}
_FOR_DICOM = ("dicom-seg", "rtstruct")


def chosen_extras(run: Run, words: Sequence[str]) -> list[str]:
    """What the words of --save mean for this run."""
    for word in words:
        if word not in (*EXTRAS, "all"):
            raise InputError(f"--save {word} is not known. {suggestion(word, EXTRAS)}")
        if word in _NEEDS and not run.has_model(_NEEDS[word]) and "all" not in words:
            raise InputError(
                f"{run.folder} has no {_NEEDS[word]}, so it cannot save the {word}. Leave that out of --save."
            )
    if "all" not in words:
        return list(words)
    images = [extra for extra, model in _NEEDS.items() if run.has_model(model)]
    return images + [word for word in words if word in (*_OF_LABELS, MESHES)]


def extras_for(case: Case, extras: Sequence[str]) -> list[str]:
    """Labels in DICOM need a series to refer to."""
    return [extra for extra in extras if extra not in _FOR_DICOM or in_dicom(case.image)]


def _mesh_writers(scan: Volume, ids: np.ndarray, segments: Sequence[Segment]) -> dict[str, Writer]:
    """A file for each structure that the scan has, and a list of them."""
    from data_util.geometry.meshes import surface_of

    def save(segment: Segment, path: Path) -> None:
        mesh = surface_of(ids == segment.id, scan.affine)
        ply.write(path, mesh.vertices, mesh.faces, segment.colour or (128, 128, 128))

    present = set(np.unique(ids).tolist())
    files = {
        f"{one.id}_{re.sub(r'[^A-Za-z0-9]+', '-', one.name)[:60]}.ply": one for one in segments if one.id in present
    }
    listed = [("id", "structure", "file"), *((one.id, one.name, file) for file, one in files.items())]
    writers: dict[str, Writer] = {f"{MESHES}/{file}": functools.partial(save, one) for file, one in files.items()}
    return writers | {MESHES: functools.partial(write_csv, rows=listed)}


def label_writer(extra: str, run: Run, scan: Volume, ids: np.ndarray, folder: Path) -> dict[str, Writer]:
    """For an `extra` that is the label map in another format. It is first made in `folder`, as it may fail."""
    if scan.is_series:
        raise InputError(
            f"{scan.source} is a time series, so it gets no {extra}. Its label map is written. Leave --save out."
        )
    if extra == MESHES:
        return _mesh_writers(scan, ids, run.table.segments)
    if extra not in _OF_LABELS:
        return {}
    try:
        _OF_LABELS[extra](folder / extra, scan, ids, run.table.segments)  # type: ignore[operator]
    except (InputError, OSError):
        raise
    except Exception as error:  # The DICOM libraries raise all kinds, on headers that we cannot foresee.
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise InputError(
            f"{scan.source} gets no {extra} ({cause}). Its label map is written. Give --save slicer."
        ) from error
    return {extra: functools.partial(shutil.copyfile, folder / extra)}  # type: ignore[dict-item]
