"""Write labels as a DICOM segmentation or structure set that refers to their scan's own series."""

import datetime
import re
from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.uid import generate_uid

from data_util.errors import InputError
from data_util.formats.dicom.seg import ID_NOTE
from data_util.formats.dicom.source import OF_THE_STUDY, Source, item, source_of
from data_util.formats.header import LPS
from data_util.geometry.polygons import outlines
from data_util.volume import Segment, Volume

MAKER = "StyleSeg"
SEG_SERIES, RTSTRUCT_SERIES = 901, 902  # numbers beyond a scanner's own
LONGEST_NAME = 64
_UTF_8 = "ISO_IR 192"
_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"


def _name(segment: Segment) -> str:
    """A backslash would split it into two values."""
    return re.sub(r"[\\\x00-\x1f]", "/", segment.name).encode()[:LONGEST_NAME].decode(errors="ignore")


def write_seg(path: Path, scan: Volume, ids: np.ndarray, segments: Sequence[Segment], version: str) -> None:
    """`ids` lies on the scan's grid, in RAS order. `version` is this program's."""
    import highdicom  # It is slow to load.
    from pydicom.sr.codedict import codes

    source, numbers = source_of(scan), np.zeros(ids.shape, np.uint16)
    algorithm = highdicom.AlgorithmIdentificationSequence(MAKER, codes.DCM.ArtificialIntelligence, version)
    descriptions = []
    for number, segment in enumerate(segments, start=1):
        numbers[ids == segment.id] = number
        colour = highdicom.color.CIELabColor.from_rgb(*segment.colour) if segment.colour else None
        description = highdicom.seg.SegmentDescription(
            number, _name(segment), codes.SCT.Tissue, codes.SCT.Tissue, "AUTOMATIC", algorithm, display_color=colour
        )
        description.SegmentDescription = ID_NOTE.format(segment.id)
        descriptions.append(description)
    planes, frames, headers = scan.stored(numbers).T, source.stack.frames, list(source.headers.values())
    if len(headers) == 1 and max(frame.index for frame in frames) < len(frames):
        planes = planes[np.argsort([frame.index for frame in frames])]  # highdicom takes them in the file's order.
    elif len(headers) < len(frames):
        raise InputError(
            f"a DICOM segmentation cannot be written for {scan.source}, because the scan is neither a single enhanced "
            "DICOM file nor one file per slice. Give --save rtstruct instead."
        )
    highdicom.seg.Segmentation(
        source_images=headers,
        pixel_array=np.ascontiguousarray(planes),
        segmentation_type="BINARY",
        segment_descriptions=descriptions,
        series_instance_uid=generate_uid(),
        series_number=SEG_SERIES,
        sop_instance_uid=generate_uid(),
        instance_number=1,
        manufacturer=MAKER,
        manufacturer_model_name=MAKER,
        software_versions=version,
        device_serial_number="0",
        series_description=f"{MAKER} segmentation",
        specific_character_set=_UTF_8,
    ).save_as(path)


def _reference(source: Source, at: int) -> Dataset:
    """To the scan's slice `at`."""
    frame = source.stack.frames[at]
    header = source.headers[frame.path]
    reference = item(ReferencedSOPClassUID=header.SOPClassUID, ReferencedSOPInstanceUID=header.SOPInstanceUID)
    if "NumberOfFrames" in header:
        reference.ReferencedFrameNumber = frame.index + 1
    return reference


def _contours(source: Source, mask: np.ndarray) -> list[Dataset]:
    """Around a mask in the stored order."""
    contours = []
    for at in np.flatnonzero(mask.any(axis=(0, 1))).tolist():
        for polygon in outlines(mask[..., at]):
            points = nib.affines.apply_affine(LPS @ source.stack.affine, np.insert(polygon, 2, at, axis=1))
            contours.append(
                item(
                    ContourImageSequence=[_reference(source, at)],
                    ContourGeometricType="CLOSED_PLANAR",
                    NumberOfContourPoints=len(points),
                    ContourData=[f"{value:.9g}" for value in points.ravel()],
                )
            )
    return contours


def write_rtstruct(path: Path, scan: Volume, ids: np.ndarray, segments: Sequence[Segment], version: str) -> None:
    """As `write_seg`. Each structure's number is its id."""
    source, stored, now = source_of(scan), scan.stored(ids), datetime.datetime.now()
    first, world = source.first, source.first.FrameOfReferenceUID
    images = [_reference(source, at) for at in range(len(source.stack.frames))]
    study = item(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=first.StudyInstanceUID,
        RTReferencedSeriesSequence=[item(SeriesInstanceUID=first.SeriesInstanceUID, ContourImageSequence=images)],
    )
    regions, drawn, observations = [], [], []
    for segment in segments:
        regions.append(
            item(
                ROINumber=segment.id,
                ReferencedFrameOfReferenceUID=world,
                ROIName=_name(segment),
                ROIGenerationAlgorithm="AUTOMATIC",
            )
        )
        drawn.append(item(ReferencedROINumber=segment.id, ROIDisplayColor=list(segment.colour or (128, 128, 128))))
        if contours := _contours(source, stored == segment.id):
            drawn[-1].ContourSequence = contours
        observations.append(
            item(
                ObservationNumber=segment.id,
                ReferencedROINumber=segment.id,
                RTROIInterpretedType="ORGAN",
                ROIInterpreter="",
            )
        )
    dataset = item(
        SpecificCharacterSet=_UTF_8,
        **{name: first.get(name) for name in (*OF_THE_STUDY, "StudyInstanceUID", "FrameOfReferenceUID")},
        SOPClassUID=pydicom.uid.RTStructureSetStorage,
        SOPInstanceUID=generate_uid(),
        SeriesInstanceUID=generate_uid(),
        SeriesNumber=RTSTRUCT_SERIES,
        SeriesDescription=f"{MAKER} contours",
        InstanceNumber=1,
        Modality="RTSTRUCT",
        OperatorsName="",
        Manufacturer=MAKER,
        SoftwareVersions=version,
        ApprovalStatus="UNAPPROVED",
        StructureSetLabel=MAKER,
        StructureSetDate=f"{now:%Y%m%d}",
        StructureSetTime=f"{now:%H%M%S}",
        ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=world, RTReferencedStudySequence=[study])],
        StructureSetROISequence=regions,
        ROIContourSequence=drawn,
        RTROIObservationsSequence=observations,
    )
    # An explicit encoding holds at most 64 kB of points a contour.
    dataset.save_as(path, implicit_vr=True, little_endian=True, enforce_file_format=True)
