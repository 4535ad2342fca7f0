"""Contours and DICOM segmentations that do not lie on their scan's slices in the plain way."""

import nibabel as nib
import numpy as np
import pydicom
import pytest

from data_util.errors import InputError
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.volume import Volume
from tests import scanner
from tests.data_util.formats.test_label_maps import AFFINE, CONTOURS, DATA, IDS, ORGAN, TUMOUR, box_at, from_slicer

RADIUS, CUT = 45.0, 20.0  # mm: a ball, cut flat above its middle as a ventricle is at its base


def drawn_on_slices_of(thickness, polygons, path):
    """Polygons in millimetres, on a grid of 1 mm pixels."""
    affine = np.diag([1.0, 1.0, thickness, 1.0])
    grid = Volume.from_stored(np.zeros((120, 110, round(140 / thickness))), affine, "grid")
    return read_labels(scanner.structure_set(path / "rs.dcm", {"a": polygons}, np.eye(4)), on=grid)


@pytest.mark.parametrize("pitch", [1.0, 3.0, 5.0, 10.0])
@pytest.mark.parametrize("thickness", [1.0, 2.0, 2.5, 5.0, 7.0, 10.0])
def test_contours_keep_their_volume_on_any_slice_spacing(pitch, thickness, tmp_path):
    heights, angles = np.arange(CUT, -RADIUS, -pitch), np.linspace(0, 2 * np.pi, 90, endpoint=False)
    radii = np.sqrt(RADIUS**2 - heights**2)
    rings = [
        np.c_[60 + r * np.cos(angles), 55 + r * np.sin(angles), np.full(90, 65 + z)]
        for r, z in zip(radii, heights, strict=True)
    ]
    labels = drawn_on_slices_of(thickness, rings, tmp_path)
    assert labels.data.sum() * thickness == pytest.approx(np.pi * np.sum(radii**2) * pitch, rel=0.03)
    assert np.ptp(np.flatnonzero(labels.data.any(axis=(0, 1)))) + 1 == labels.data.any(axis=(0, 1)).sum()


def test_each_slice_takes_its_nearest_contour_and_a_gap_between_two_parts_stays(tmp_path):
    heights = [*np.arange(13.0, 44, 3), 70, 73, 76]
    labels = drawn_on_slices_of(2, [box_at(z, (10, 30), (10, 30)) for z in heights], tmp_path)
    assert np.flatnonzero(labels.data[20, 20]).tolist() == [*range(6, 23), 35, 36, 37, 38]
    assert set(labels.data.sum(axis=(0, 1))) == {0, 400}


def test_a_block_thinner_than_two_slices_keeps_its_volume(tmp_path):
    labels = drawn_on_slices_of(10, [box_at(z, (10, 50), (10, 50)) for z in range(16, 31, 3)], tmp_path)
    assert labels.data.sum() * 10 == pytest.approx(1600 * 15, rel=0.01)


def test_scattered_spots_on_single_slices_are_not_joined(tmp_path):
    spots = [box_at(z, (x, x + 4), (10, 14)) for z, x in ((20, 10), (32, 30), (44, 50))]
    assert np.flatnonzero(drawn_on_slices_of(2, spots, tmp_path).data.any(axis=(0, 1))).tolist() == [10, 16, 22]


def test_a_wrong_frame_of_reference_is_taken_if_the_series_is_the_right_one(tmp_path, caplog):
    scan = read_scan(scanner.slices(tmp_path / "scan", DATA, AFFINE))

    def read(series):
        study = scanner.item(RTReferencedSeriesSequence=[scanner.item(SeriesInstanceUID=series)])
        refers = {"ReferencedFrameOfReferenceSequence": [scanner.item(RTReferencedStudySequence=[study])]}
        return read_labels(scanner.structure_set(tmp_path / "a.dcm", CONTOURS, AFFINE, world="1.9", **refers), on=scan)

    np.testing.assert_array_equal(read("1.2.3.1").data, IDS)
    assert "because they refer to that series" in caplog.text
    with pytest.raises(InputError, match="drawn in a different DICOM frame of reference"):
        read("1.2.3.2")


def changed(path, change):
    dataset = pydicom.dcmread(path)
    change(dataset)
    dataset.save_as(path)
    return path


@pytest.mark.parametrize("with_scan", [True, False])
def test_each_frame_of_a_segmentation_lies_at_its_own_position(with_scan, tmp_path):
    shifts, expected = {2: (1, 0), 3: (3, 2), 4: (0, 1), 5: (-2, 0), 6: (0, 0)}, np.zeros_like(ORGAN)
    for z, shift in shifts.items():
        expected[..., z] = np.roll(ORGAN[..., z], shift, (0, 1))

    def move(dataset):
        for frame, z in zip(dataset.PerFrameFunctionalGroupsSequence, range(6, 1, -1), strict=True):
            position = (scanner.LPS @ AFFINE @ [*shifts[z], z, 1])[:3]
            frame.PlanePositionSequence[0].ImagePositionPatient = scanner.numbers(position)

    scan = read_scan(nib.Nifti1Image(DATA, AFFINE))
    path = changed(scanner.segmentation(tmp_path / "a.dcm", {"a": ORGAN}, AFFINE), move)
    labels = read_labels(path, on=scan if with_scan else None)
    to_scan = np.linalg.inv(AFFINE) @ labels.affine
    np.testing.assert_allclose(
        nib.affines.apply_affine(to_scan, np.argwhere(labels.data)), np.argwhere(expected), atol=0.01
    )


@pytest.mark.parametrize("mask", [ORGAN, ORGAN & (np.arange(9) == 3)], ids=["several slices", "one"])
def test_slices_that_are_thicker_than_their_spacing_are_read(mask, tmp_path):
    def thicken(dataset):
        dataset.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].SliceThickness = 6

    scan = read_scan(scanner.slices(tmp_path / "scan", DATA, AFFINE, SliceThickness=6))
    path = changed(scanner.segmentation(tmp_path / "a.dcm", {"a": mask}, AFFINE), thicken)
    np.testing.assert_array_equal(read_labels(path, on=scan).data, mask)
    assert read_labels(path).data.sum() == mask.sum()


def test_a_segmentation_on_every_second_slice_of_a_finer_scan_leaves_no_stripes(tmp_path):
    finer = AFFINE @ nib.affines.from_matvec(np.diag([1, 1, 1 / 3]), [0, 0, -1 / 3])
    scan = read_scan(nib.Nifti1Image(DATA.repeat(3, axis=2), finer))
    labels = read_labels(scanner.segmentation(tmp_path / "a.dcm", {"a": ORGAN}, AFFINE), on=scan)
    assert np.flatnonzero(labels.data[6, 8]).tolist() == list(range(6, 21))


def test_a_compressed_segmentation_is_read_or_refused_for_its_compression(tmp_path):
    def in_bytes(dataset):
        pixels = dataset.pixel_array
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 8, 8, 7
        dataset.PixelData = np.uint8(pixels).tobytes()
        dataset.compress(pydicom.uid.RLELossless)

    def unknown_codec(dataset):
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLSLossless
        dataset.PixelData = pydicom.encaps.encapsulate([b"\xff\xd8\xff\xd9"] * dataset.NumberOfFrames)
        dataset["PixelData"].VR = "OB"

    scan, masks = read_scan(nib.Nifti1Image(DATA, AFFINE)), {"a": ORGAN, "b": TUMOUR}
    path = changed(scanner.segmentation(tmp_path / "a.dcm", masks, AFFINE), in_bytes)
    np.testing.assert_array_equal(read_labels(path, on=scan).data, IDS)
    with pytest.raises(InputError, match="compressed as JPEG-LS.*without compression"):
        read_labels(changed(scanner.segmentation(path, masks, AFFINE), unknown_codec))


@pytest.mark.parametrize(
    "layers, rows, ids",
    [
        ([ORGAN, TUMOUR], [("label 5", 0, 1), ("label 2", 1, 1)], [5, 2]),
        ([5 * ORGAN, TUMOUR], [("Segment_5", 0, 5), ("Segment_2", 1, 1)], [5, 2]),
        ([IDS], [("label 5", 0, 1), ("label 1", 0, 2)], [5, 1]),
        ([ORGAN, TUMOUR], [("Liver", 0, 1), ("label 1", 1, 1)], [3, 1]),
        ([IDS], [("Segment_1", 0, 1), ("Segment_3", 0, 2)], [1, 2]),
    ],
)
def test_a_structure_with_a_made_up_name_keeps_its_id_when_slicer_renumbers_it(layers, rows, ids, tmp_path):
    labels = read_labels(from_slicer(tmp_path / "a.seg.nrrd", layers, rows))
    np.testing.assert_array_equal(labels.data, np.array([0, *ids])[IDS])
