"""One DICOM file: what it is, where each of its frames lies, and their pixels."""

import logging
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom.errors import BytesLengthException, InvalidDicomError

from data_util.errors import InputError
from data_util.formats.header import DIFFUSION, ECHOES, FLIP_ANGLES, INVERSIONS, PARTS, check_count, check_size
from data_util.formats.itk_paths import plain_folder

MAX_FRAMES = 200_000
SEG, RTSTRUCT, DOSE = "SEG", "RTSTRUCT", "RTDOSE"
_KINDS = {"66.4": SEG, "66.7": SEG, "481.3": RTSTRUCT}  # by the end of the storage class
_STORAGE, _SCREEN_CAPTURE = "1.2.840.10008.5.1.4.1.1.", "1.2.840.10008.5.1.4.1.1.7"
_NO_SCANS = {SEG, DOSE, "RTIMAGE"}  # modalities that have pixels
_STEPS = ("SpacingBetweenSlices", "SliceThickness")
# Where an enhanced file keeps each field, and the field. A plain file has it at the top. The surest clocks come first.
_CLOCKS = (
    ("FrameContentSequence", "TemporalPositionIndex"),
    ("FrameContentSequence", "TemporalPositionIdentifier"),
    ("CardiacSynchronizationSequence", "NominalCardiacTriggerDelayTime"),
    ("CardiacSynchronizationSequence", "NominalPercentageOfCardiacPhase"),
    ("FrameContentSequence", "TriggerTime"),
    ("FrameContentSequence", "FrameReferenceTime"),
    ("FrameContentSequence", "AcquisitionNumber"),
)
_DATED_CLOCKS = (
    (None, "FrameAcquisitionDateTime"), (None, "AcquisitionDateTime"), ("AcquisitionDate", "AcquisitionTime"),
    ("ContentDate", "ContentTime"),
)  # fmt: skip
_PRIVATE_B_VALUES = 0x0019100C, 0x00431039  # Siemens's and GE's
_WEIGHTINGS: dict[str, list[tuple[str, Any]]] = {
    ECHOES: [("MREchoSequence", name) for name in ("EffectiveEchoTime", "EchoTime", "EchoNumbers")],
    DIFFUSION: [
        ("MRDiffusionSequence", name)
        for name in (
            "DiffusionBValue", *_PRIVATE_B_VALUES, "DiffusionGradientDirectionSequence", "DiffusionGradientOrientation"
        )
    ],
    INVERSIONS: [("MRModifierSequence", name) for name in ("InversionTime", "InversionTimes")],
    FLIP_ANGLES: [("MRTimingAndRelatedParametersSequence", "FlipAngle")],
    PARTS: [("MRImageFrameTypeSequence", name) for name in ("ImageType", "FrameType", "ComplexImageComponent")],
}  # fmt: skip
_DAMAGE = (
    InvalidDicomError, BytesLengthException, struct.error, EOFError, ValueError, TypeError, KeyError, IndexError,
    AttributeError, NotImplementedError, OverflowError, OSError,
)  # fmt: skip

# Scanners break the standard's rules on text all the time, and none of that bears on the voxels.
warnings.filterwarnings("ignore", module=r"(pydicom|highdicom)(\.|$)")
logging.getLogger("pydicom").setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Frame:
    """One plane of pixels, the `index`th of the file at `path`. Its geometry is in LPS millimetres.

    `axes`, (2, 3), are the directions along a row and down a column, and `spacing` the steps along them.
    `step` is the distance that the file states from slice to slice, and `segment` is set in a segmentation.
    Of frames at one position, `weighting` tells echoes and the like apart, and `times` has each clock's reading.
    """

    path: Path
    index: int
    size: tuple[int, int]
    position: np.ndarray | None
    axes: np.ndarray | None
    spacing: np.ndarray | None
    step: float | None
    slope: float
    intercept: float
    segment: int | None
    weighting: dict[str, str]
    times: tuple[float | None, ...]
    is_diffusion: bool


@dataclass(frozen=True)
class Instance:
    """`kind` is the modality. A file that `is_scan` has grey pixels, and is not a screenshot or a dose map."""

    path: Path
    uid: str
    kind: str
    is_scan: bool
    is_localiser: bool
    is_mosaic: bool
    patient: str
    study: str
    series: str
    series_number: str
    description: str
    world: str
    frames: tuple[Frame, ...]


def is_dicom(path: Path) -> bool:
    if path.suffix.lower() in (".dcm", ".ima"):
        return True
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM" and path.name.upper() != "DICOMDIR"
    except OSError:
        return False


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """pydicom parses a value only when it is used, so damage may show anywhere in the block."""
    try:
        yield
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is truncated or damaged. Copy or export it again, or remove it from the folder."
        ) from error


def load(path: Path, pixels: bool = False) -> pydicom.FileDataset:
    """Old scanners write no preamble, and so name no transfer syntax."""
    dataset = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if "SOPClassUID" not in dataset and "Rows" not in dataset and not dataset.file_meta.get("MediaStorageSOPClassUID"):
        raise InvalidDicomError
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.UID(
            "1.2.840.10008.1.2" if implicit else "1.2.840.10008.1.2.1"
        )
    return dataset


def _numbers(value: Any, count: int) -> np.ndarray | None:
    """None for a value that is absent, empty or malformed."""
    try:
        numbers = np.array([] if value is None else value, float).ravel()
    except ValueError:
        return None
    return numbers if len(numbers) == count and np.isfinite(numbers).all() else None


def optional(dataset: pydicom.Dataset, name: Any) -> Any:
    """A field that does not bear on the voxels, or None if an anonymiser has spoiled it."""
    try:
        return dataset.get(name)
    except _DAMAGE:
        return None


def _moment(date: Any, time: Any) -> float | None:
    """A number that rises with the time. Old files write 12:00:01, and a time may lack its seconds."""
    match = re.match(r"(\d+)(\.\d+)?", str(time or "").replace(":", "").strip())
    day = re.sub(r"\D", "", str(date or ""))
    return float(day + match[1].ljust(6, "0") + (match[2] or "")) if match else None


def _frame(path: Path, dataset: pydicom.Dataset, index: int) -> Frame:
    own, shared = dataset.get("PerFrameFunctionalGroupsSequence"), dataset.get("SharedFunctionalGroupsSequence")
    groups = [*([own[index]] if own else []), *(shared or [])[:1]]

    def look_up(macro: str, name: str, get: Any = pydicom.Dataset.get) -> Any:
        """An enhanced file has a value for the frame, or else for all frames. A plain one has it at the top."""
        places = [*(group.get(macro)[0] for group in groups if group.get(macro)), dataset]
        places += (dataset.get("DetectorInformationSequence") or [])[:1]  # where nuclear medicine keeps its geometry
        return next((get(place, name) for place in places if get(place, name) not in (None, "")), None)

    axes = _numbers(look_up("PlaneOrientationSequence", "ImageOrientationPatient"), 6)
    axes = axes.reshape(2, 3) if axes is not None and np.cross(axes[:3], axes[3:]).any() else None
    spacing = _numbers(look_up("PixelMeasuresSequence", "PixelSpacing"), 2)
    stated = [_numbers(look_up("PixelMeasuresSequence", name, optional), 1) for name in _STEPS]
    step = next((float(one[0]) for one in stated if one is not None and one[0]), None)
    position = _numbers(look_up("PlanePositionSequence", "ImagePositionPatient"), 3)
    if (offsets := dataset.get("GridFrameOffsetVector")) is not None and position is not None and axes is not None:
        heights = np.atleast_1d(np.array(offsets, float))
        position = position + (heights[index] - heights[0]) * np.cross(*axes)
    elif index and not own and position is not None:  # Only the first frame's is given.
        position = position + index * step * np.cross(*axes) if step and axes is not None else None
    counted = [None if (time := _numbers(look_up(*clock, optional), 1)) is None else time[0] for clock in _CLOCKS]
    dated = [
        _moment(date and optional(dataset, date), look_up("FrameContentSequence", time, optional))
        for date, time in _DATED_CLOCKS
    ]
    return Frame(
        path=path,
        index=index,
        size=(int(dataset.Columns), int(dataset.Rows)),
        position=position,
        axes=axes,
        spacing=None if spacing is None else spacing[::-1],  # DICOM gives the step down a column first.
        step=abs(step) if step else None,
        slope=float(look_up("PixelValueTransformationSequence", "RescaleSlope") or dataset.get("DoseGridScaling") or 1),
        intercept=float(look_up("PixelValueTransformationSequence", "RescaleIntercept") or 0),
        segment=look_up("SegmentIdentificationSequence", "ReferencedSegmentNumber"),
        weighting={kind: str([look_up(*field, optional) for field in fields]) for kind, fields in _WEIGHTINGS.items()},
        times=(*counted, *dated),
        is_diffusion="DIFFUSION" in (optional(dataset, "ImageType") or ()),
    )


def read_instance(path: Path) -> Instance:
    """The header alone."""
    with parsing(path):
        dataset = load(path)
        storage = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID") or pydicom.uid.UID("")
        kind = _KINDS.get(storage.removeprefix(_STORAGE)) or str(dataset.get("Modality", ""))
        if "Image Storage" in storage.name and not dataset.get("Rows"):
            raise EOFError
        count = int(dataset.get("NumberOfFrames") or 1) if dataset.get("Rows") else 0
        check_count(count, MAX_FRAMES, "frames", str(path))
        grey = dataset.get("SamplesPerPixel", 1) == 1 and dataset.get("PhotometricInterpretation") != "PALETTE COLOR"
        is_scan = bool(count) and grey and kind not in _NO_SCANS and "Spectroscopy" not in storage.name
        has_frames = is_scan or kind == SEG or (kind == DOSE and count)
        if has_frames:  # A segmentation is unpacked frame by frame.
            check_size([dataset.Columns, dataset.Rows, 1 if kind == SEG else count], str(path))
        frames = tuple(_frame(path, dataset, index) for index in range(count if has_frames else 0))
        return Instance(
            path=path,
            uid=str(dataset.get("SOPInstanceUID", "")),
            kind=kind,
            is_scan=is_scan and not (storage == _SCREEN_CAPTURE and frames[0].position is None),
            is_localiser="LOCALIZER" in (dataset.get("ImageType") or ()),
            is_mosaic="MOSAIC" in (dataset.get("ImageType") or ()),
            patient=str(dataset.get("PatientID") or ""),
            study=str(dataset.get("StudyInstanceUID", "")),
            series=str(dataset.get("SeriesInstanceUID", "")),
            series_number=str(optional(dataset, "SeriesNumber") or ""),
            description=str(dataset.get("SeriesDescription") or ""),
            world=str(dataset.get("FrameOfReferenceUID") or ""),
            frames=frames,
        )


def _decoded_by_itk(dataset: pydicom.Dataset) -> np.ndarray:
    """ITK knows more codecs than pydicom. It would also rescale the pixels, so it gets a copy that says not to."""
    if dataset.BitsAllocated == 1:
        raise RuntimeError("ITK may abort on compressed single bits")
    for name in ("RescaleSlope", "RescaleIntercept", "SharedFunctionalGroupsSequence"):
        dataset.pop(name, None)
    dataset.pop("PerFrameFunctionalGroupsSequence", None)
    dataset.PhotometricInterpretation = "MONOCHROME2"
    with plain_folder() as folder:
        dataset.save_as(Path(folder, "a.dcm"))
        return sitk.GetArrayFromImage(sitk.ReadImage(Path(folder, "a.dcm"), imageIO="GDCMImageIO"))


def stored_pixels(dataset: pydicom.Dataset) -> np.ndarray:
    """(frames, columns, rows), before any rescaling. MONOCHROME1 concerns their display alone."""
    try:
        pixels = dataset.pixel_array
    except (RuntimeError, NotImplementedError):
        try:
            pixels = _decoded_by_itk(dataset)
        except RuntimeError as error:
            raise InputError(
                f"{dataset.filename} is compressed as {dataset.file_meta.TransferSyntaxUID.name}, and its pixels "
                "cannot be decoded. Export it without compression."
            ) from error
    return pixels.reshape(-1, dataset.Rows, dataset.Columns).transpose(0, 2, 1)
