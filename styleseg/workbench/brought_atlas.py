"""An atlas that the user has brought from elsewhere. The study keeps its own copy, which training can read."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import nibabel as nib
import numpy as np
from werkzeug.datastructures import FileStorage

from data_util.datasets.case import Case
from data_util.errors import InputError, noted
from data_util.files.atomic import replacing
from data_util.formats import slicer
from data_util.formats.label_maps import drawn_on
from data_util.formats.reading import read_scan
from data_util.labels.names import read_label_names
from data_util.volume import Segment
from styleseg.planning.preview import carried
from styleseg.run.labelled import Labelled
from styleseg.workbench.drawing import Drawing
from styleseg.workbench.upload import Received
from styleseg.workbench.workspace import Workspace

FOLDER, IMAGE, LABELS = "brought", "atlas.nii.gz", "atlas-labels.seg.nrrd"


def brought_atlas(space: Workspace) -> Case | None:
    """The latest. Earlier ones stay, since a run may have been trained on them."""
    found = sorted(space.home.drawings.glob(f"{FOLDER}/*/{LABELS}"), key=lambda path: path.stat().st_mtime_ns)
    return Case("atlas", found[-1].with_name(IMAGE), found[-1]) if found else None


def bring(files: Mapping[str, FileStorage], case: Case, space: Workspace) -> tuple[Drawing, list[str]]:
    """Keep the `image`, its `labels` and any table of `names`. Gives the labels on the `case`, and any warnings."""
    if space.contrasts.names:
        raise InputError("this study has several contrasts. Give an atlas that has them all to train, as --atlas.")
    if not (files.get("image") and files.get("labels")):
        raise InputError("an atlas needs two files. Choose its scan and its label map.")
    with Received() as received, noted(quiet=True) as warnings:
        image, drawn = (received.volume(files[key].stream, files[key].filename or "") for key in ("image", "labels"))
        atlas = read_scan(image, space.orientation)
        labels = drawn_on(atlas, drawn, space.orientation)
        if table := files.get("names"):
            names = read_label_names(received.table(table.stream, table.filename or ""))
            present = np.intersect1d(labels.data[labels.data > 0], list(names)).tolist()
            labels = replace(labels, segments=tuple(Segment(id_, names[id_]) for id_ in present))
        drawing = Drawing.of_labels(labels)
        shown = replace(drawing, indices=carried(Labelled(atlas, drawing.indices), case, space.orientation))
    name = hashlib.sha256((atlas.identity() + labels.digest()).encode()).hexdigest()[:8]
    folder = space.home.drawings / FOLDER / name
    if not (folder / IMAGE).exists():
        with replacing(folder / IMAGE) as temporary:
            nib.save(atlas.as_image(atlas.data), temporary)
    with replacing(folder / LABELS) as temporary:
        slicer.write(temporary, read_scan(folder / IMAGE, space.orientation), labels.data, drawing.structures)
    return shown, [*map(received.named, warnings)]
