"""Clean headers of a scan's files, for labels in DICOM to refer to. Anonymisers spoil any field of the real ones."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset, config, datadict, uid
from pydicom.valuerep import format_number_as_ds, validate_value

from data_util.errors import InputError
from data_util.formats.dicom.instance import Frame, load, optional
from data_util.formats.dicom.scan import Stack, stack_of
from data_util.formats.dicom.series import series_at
from data_util.formats.header import LPS
from data_util.volume import Volume

# The standard wants these present, if only empty.
OF_THE_STUDY = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyDate", "StudyTime", "StudyID",
    "AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator",
)  # fmt: skip
SEXES = ("M", "F", "O")


@dataclass(frozen=True)
class Source:
    """A scan's frames, and a header for each of their files."""

    stack: Stack
    headers: dict[Path, Dataset]

    @property
    def first(self) -> Dataset:
        return self.headers[self.stack.frames[0].path]


def item(**fields: object) -> Dataset:
    dataset = Dataset()
    for name, value in fields.items():
        setattr(dataset, name, value)
    return dataset


def _valid(header: Dataset, name: str) -> str:
    """A field's text if the standard allows it, or else none."""
    value, kind = optional(header, name), datadict.dictionary_VR(name)
    text = "" if value is None or isinstance(value, pydicom.multival.MultiValue) else str(value)
    try:
        validate_value(kind, text, config.RAISE)
        if kind in ("DA", "TM"):  # That check lets a range pass, and the 31st of February.
            getattr(pydicom.valuerep, kind)(text)
    except ValueError:
        return ""
    return text if name != "PatientSex" or text in SEXES else ""


def _decimals(values: np.ndarray | None) -> list[str]:
    return [format_number_as_ds(float(value)) for value in np.ravel(values)]  # type: ignore[arg-type]


def _geometry(stack: Stack, frames: list[Frame], is_enhanced: bool) -> dict[str, object]:
    """The geometry fields of one file, with its `frames` in their stored order."""
    affine, axes = LPS @ stack.affine, stack.frames[0].axes
    assert axes is not None
    step = _decimals(abs(np.cross(*axes) @ affine[:3, 2]))[0]
    spacing = _decimals(np.linalg.norm(affine[:3, 1::-1], axis=0))
    measures = {"PixelSpacing": spacing, "SliceThickness": step, "SpacingBetweenSlices": step}
    orientation = {"ImageOrientationPatient": _decimals(axes)}
    positions = [{"ImagePositionPatient": _decimals(frame.position)} for frame in frames]
    if not is_enhanced:
        return {**measures, **orientation, **positions[0]}
    shared = item(PixelMeasuresSequence=[item(**measures)], PlaneOrientationSequence=[item(**orientation)])
    return {
        "NumberOfFrames": len(frames),
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": [item(PlanePositionSequence=[item(**one)]) for one in positions],
    }


def source_of(scan: Volume) -> Source:
    series = series_at(Path(scan.source))
    if any(frame.position is None or frame.axes is None for frame in series.stacks[0]):
        raise InputError(
            f"labels cannot be saved as DICOM, because {scan.source} has no slice positions. Give --save slicer "
            "instead."
        )
    stack = stack_of(series, scan.source, None)
    first = load(stack.frames[0].path)
    common: dict[str, object] = {name: _valid(first, name) for name in OF_THE_STUDY}
    for name in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
        common[name] = str(optional(first, name) or uid.generate_uid())
    common |= dict(zip(("Columns", "Rows"), stack.frames[0].size, strict=True))
    common["Modality"] = _valid(first, "Modality") or "OT"
    if optional(first, "LossyImageCompression") == "01":
        common["LossyImageCompression"] = "01"
    headers, uids = {}, {instance.path: instance.uid for instance in series.instances}
    for path in dict.fromkeys(frame.path for frame in stack.frames):
        frames = sorted((frame for frame in stack.frames if frame.path == path), key=lambda frame: frame.index)
        usual = uid.EnhancedMRImageStorage if len(frames) > 1 else uid.MRImageStorage
        kind = _valid(first, "SOPClassUID") or first.file_meta.get("MediaStorageSOPClassUID") or usual
        own = {"SOPClassUID": kind, "SOPInstanceUID": uids[path] or uid.generate_uid()}
        headers[path] = item(**common, **own, **_geometry(stack, frames, is_enhanced=len(frames) > 1))
    return Source(stack, headers)
