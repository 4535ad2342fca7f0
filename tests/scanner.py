"""Write DICOM as scanners and labelling tools do, with pydicom alone. Arrays are (x, y, z), under a RAS affine."""

import numpy as np
import pydicom
from pydicom import Dataset, uid

LPS = np.diag([-1.0, -1, 1, 1])
WORLD = "1.2.3.9"


def item(**fields):
    dataset = Dataset()
    for name, value in fields.items():
        setattr(dataset, name, value)
    return dataset


def save(path, kind, series=1, **fields):
    common = {
        "SOPClassUID": kind, "SOPInstanceUID": uid.generate_uid(), "Modality": "MR", "StudyInstanceUID": "1.2.3",
        "SeriesInstanceUID": f"1.2.3.{series}", "SeriesNumber": series, "FrameOfReferenceUID": WORLD,
    }  # fmt: skip
    dataset = item(**common | fields)
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
    return path


def numbers(values):
    return [f"{value:.6f}" for value in np.ravel(values)]


def pixels(frames, bits=16):
    content = frames.astype("<i2").tobytes(order="F") if bits > 1 else pydicom.pixels.pack_bits(frames.T.ravel())
    return {
        "SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2", "Columns": frames.shape[0],
        "Rows": frames.shape[1], "BitsAllocated": bits, "BitsStored": bits, "HighBit": bits - 1,
        "PixelRepresentation": int(bits > 1), "PixelData": content,
    }  # fmt: skip


def geometry(affine, z):
    world = LPS @ affine
    spacing = np.linalg.norm(world[:3, :3], axis=0)
    return (
        {"ImagePositionPatient": numbers((world @ [0, 0, z, 1])[:3])},
        {"ImageOrientationPatient": numbers((world[:3, :2] / spacing[:2]).T)},
        {"PixelSpacing": numbers(spacing[1::-1]), "SliceThickness": numbers(spacing[2])[0]},
    )


def slices(folder, data, affine, series=1, order=None, **fields):
    """A file for each slice in `order`, named by its place in that order."""
    for name, z in enumerate(range(data.shape[2]) if order is None else order):
        place = {key: value for part in geometry(affine, z) for key, value in part.items()}
        save(folder / f"{series}_{name:03}", uid.MRImageStorage, series, **pixels(data[..., z]) | place | fields)
    return folder


def groups(affine, heights):
    _, axes, measures = geometry(affine, 0)
    return {
        "NumberOfFrames": len(heights),
        "SharedFunctionalGroupsSequence": [
            item(PlaneOrientationSequence=[item(**axes)], PixelMeasuresSequence=[item(**measures)])
        ],
        "PerFrameFunctionalGroupsSequence": [
            item(PlanePositionSequence=[item(**geometry(affine, z)[0])]) for z in heights
        ],
    }


def enhanced(path, data, affine, series=1, order=None, **fields):
    order = list(range(data.shape[2]) if order is None else order)
    return save(path, uid.EnhancedMRImageStorage, series, **pixels(data[..., order]) | groups(affine, order) | fields)


def segmentation(path, masks, affine, **fields):
    """From {name: mask}, without the empty frames, and last slice first."""
    held = [(n, z) for n, mask in enumerate(masks.values()) for z in np.flatnonzero(mask.any(axis=(0, 1)))[::-1]]
    frames = np.stack([list(masks.values())[n][..., z] for n, z in held], axis=2)
    content = groups(affine, [z for _, z in held]) | pixels(frames, bits=1)
    for frame, (n, _) in zip(content["PerFrameFunctionalGroupsSequence"], held, strict=True):
        frame.SegmentIdentificationSequence = [item(ReferencedSegmentNumber=n + 1)]
    content["SegmentSequence"] = [item(SegmentNumber=n + 1, SegmentLabel=name) for n, name in enumerate(masks)]
    return save(path, uid.SegmentationStorage, 7, Modality="SEG", SegmentationType="BINARY", **content | fields)


def structure_set(path, regions, affine, world=WORLD, claimed=None, **more):
    """From {name: polygons}, each (n, 3) in voxels."""

    def contour(polygon):
        points = (LPS @ affine @ np.c_[polygon, np.ones(len(polygon))].T)[:3].T
        count = claimed or len(points)
        return item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=count, ContourData=numbers(points))

    listed = [
        item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=world) for n, name in enumerate(regions, start=1)
    ]
    drawn = [
        item(ReferencedROINumber=n, ROIDisplayColor=[255, n, 0], ContourSequence=list(map(contour, polygons)))
        for n, polygons in enumerate(regions.values(), start=1)
    ]
    fields = {"Modality": "RTSTRUCT", "StructureSetROISequence": listed, "ROIContourSequence": drawn}
    return save(path, uid.RTStructureSetStorage, 8, **fields | more)


def report(path):
    return save(path, uid.EnhancedSRStorage, 99, Modality="SR")
