import gzip
import itertools

import highdicom
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import slicerio
from matplotlib.path import Path as Polygon
from nibabel.processing import resample_from_to
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.errors import InputError
from data_util.formats import slicer
from data_util.formats.dicom import export
from data_util.formats.label_maps import read_labels, read_names
from data_util.formats.reading import read_scan
from data_util.volume import Segment
from tests import scanner
from tests.support import dice, read_labelled, smooth_noise

DATA = (1000 + 200 * smooth_noise((15, 18, 9))).astype(np.int16)
AFFINE = nib.affines.from_matvec(Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix() * [1.0, 1.5, 3.0], [-90, 40, 7])
ORGAN, TUMOUR = np.zeros((2, *DATA.shape), bool)
ORGAN[2:11, 3:14, 2:7], TUMOUR[4:7, 5:9, 3:5] = True, True
IDS = np.where(TUMOUR, 2, ORGAN).astype(np.uint8)
SEGMENTS = [
    Segment(17, "Hippocampe é", (255, 0, 0)),
    Segment(300, "=海马", (0, 128, 255)),
    Segment(301, "Absent", (1, 2, 3)),
]
RAGGED = np.array([0, 17, 300], np.int16)[np.digitize(smooth_noise(DATA.shape, 1, 0.7), [-0.6, 0.7])]


def nifti(path, data, affine=AFFINE):
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


def from_slicer(path, layers, rows, affine=AFFINE, box=(slice(None),) * 3):
    """Written by ITK, as Slicer's are. `rows` have each segment's name, layer and value."""
    stack = np.uint8(layers)[(slice(None), *box)]
    image = sitk.GetImageFromArray(stack.T if len(stack) > 1 else stack[0].T, isVector=len(stack) > 1)
    world = scanner.LPS @ affine
    spacing = np.linalg.norm(world[:3, :3], axis=0)
    image.SetSpacing(spacing)
    image.SetDirection((world[:3, :3] / spacing).ravel())
    image.SetOrigin((world @ [*(side.start or 0 for side in box), 1])[:3])
    for index, row in enumerate(rows):
        for key, value in zip(("Name", "Layer", "LabelValue", "Color"), (*row, "1 0.5 0"), strict=True):
            if value is not None:
                image.SetMetaData(f"Segment{index}_{key}", str(value))
    sitk.WriteImage(image, path)
    return path


def box_at(z, x, y):
    return np.array([[x[0], y[0], z], [x[1], y[0], z], [x[1], y[1], z], [x[0], y[1], z]]) - [0.5, 0.5, 0]


CONTOURS = {"a": [box_at(z, (2, 11), (3, 14)) for z in range(2, 7)], "b": [box_at(z, (4, 7), (5, 9)) for z in (3, 4)]}
DRAWN = {
    "slicer in layers": lambda at: from_slicer(at / "a.seg.nrrd", [ORGAN, TUMOUR], [("a", 0, 1), ("b", 1, 1)]),
    "old slicer": lambda at: from_slicer(at / "a.nrrd", [ORGAN, TUMOUR], [("a", None, None), ("b", None, None)]),
    "cropped": lambda at: from_slicer(
        at / "a.seg.nrrd", [ORGAN, TUMOUR], [("a", 0, 1), ("b", 1, 1)], box=np.s_[2:11, 3:14, 2:7]
    ),
    "masks": lambda at: (
        [nifti(at / f"m/{n}.nii.gz", 255 * np.uint8(m)) for n, m in (("a", ORGAN), ("b", TUMOUR))][0].parent
    ),
    "seg": lambda at: scanner.segmentation(at / "seg.dcm", {"a": ORGAN, "b": TUMOUR}, AFFINE),
    "seg in a folder": lambda at: scanner.segmentation(at / "s/1", {"a": ORGAN, "b": TUMOUR}, AFFINE).parent,
    "rtstruct": lambda at: scanner.structure_set(at / "rs.dcm", CONTOURS, AFFINE),
    "rtstruct beside the slices": lambda at: scanner.structure_set(at / "scan/rs.dcm", CONTOURS, AFFINE).parent,
}


@pytest.mark.parametrize("form", DRAWN)
def test_each_tools_labels_come_with_their_names_and_the_smaller_structure_wins(form, tmp_path, caplog):
    _, labels = read_labelled(scanner.slices(tmp_path / "scan", DATA, AFFINE), DRAWN[form](tmp_path))
    np.testing.assert_array_equal(labels.data, IDS)
    assert [(one.id, one.name) for one in labels.segments] == [(1, "a"), (2, "b")]
    assert [record.message.split(": ")[1][:35] for record in caplog.records] == ["its structures overlap in 24 voxels"]


def test_slicers_names_and_colours_are_kept(tmp_path):
    path = from_slicer(tmp_path / "a.seg.nrrd", [IDS * 3], [("Tumeur é", 0, 6), ("Liver", 0, 3)])
    assert read_labels(path).segments == (Segment(6, "Tumeur é", (255, 128, 0)), Segment(3, "Liver", (255, 128, 0)))
    assert read_names(path) == {6: "Tumeur é", 3: "Liver"}


def test_labels_may_be_one_slice_thin_and_a_contour_within_another_is_a_hole(tmp_path):
    scan = read_scan(nifti(tmp_path / "scan.nii", DATA))
    expected = np.where(np.arange(9) == 3, IDS == 1, 0)
    for path in (
        nifti(
            tmp_path / "thin.nii", np.uint8(expected[..., 3:4]), AFFINE @ nib.affines.from_matvec(np.eye(3), [0, 0, 3])
        ),
        scanner.segmentation(tmp_path / "seg.dcm", {"a": expected > 0}, AFFINE),
        scanner.structure_set(tmp_path / "rs.dcm", {"a": [CONTOURS["a"][1], CONTOURS["b"][0]]}, AFFINE),
    ):
        np.testing.assert_array_equal(read_labels(path, on=scan).data, expected)


def test_a_conformed_mgz_with_an_intent_is_resampled_with_a_note(tmp_path, caplog):
    conformed = np.array([[-1.0, 0, 0, -62], [0, 0, 1, 28], [0, -1, 0, 48], [0, 0, 0, 1]])
    moved = resample_from_to(nib.Nifti1Image(IDS * 17, AFFINE), ((48, 48, 48), conformed), order=0)
    content = nib.MGHImage(np.asanyarray(moved.dataobj), conformed).to_bytes()
    (tmp_path / "aseg.mgz").write_bytes(gzip.compress(b"\0\0\1\1" + content[4:]))
    assert dice(read_labelled(nifti(tmp_path / "a.nii", DATA), tmp_path / "aseg.mgz")[1].data, IDS * 17) > 0.97
    assert "was resampled" in caplog.text


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda at: scanner.structure_set(at / "a.dcm", CONTOURS, AFFINE, world="1.9"), "DICOM frame of reference"),
        (lambda at: scanner.structure_set(at / "a.dcm", CONTOURS, AFFINE + 99 * np.eye(4, k=3)), "outside the scan"),
        (lambda at: scanner.structure_set(at / "a.dcm", CONTOURS, AFFINE, claimed=2**30), "points, and the limit"),
        (lambda at: from_slicer(at / "a.seg.nrrd", [IDS], [("a", 0, 1)] * 1001), "segments, and the limit"),
        (lambda at: from_slicer(at / "a.seg.nrrd", [IDS], [("a", 0, 1)], AFFINE + 99 * np.eye(4, k=3)), "lie outside"),
        (lambda at: scanner.segmentation(at / "a.dcm", {"a": ORGAN}, AFFINE, NumberOfFrames=2**30), "the limit"),
        (lambda at: nifti(at / "a.nii", IDS[:-1], AFFINE @ np.diag([1.3, 1.3, 1, 1])), "but the scan has"),
        (lambda at: [nifti(at / f"m/{name}.nii", IDS) for name in "ab"][0].parent, "several ids"),
    ],
)
def test_labels_of_another_scan_and_huge_claims_are_refused(make, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_labelled(scanner.slices(tmp_path / "scan", DATA, AFFINE), make(tmp_path))


def test_labels_that_were_interpolated_as_numbers_are_refused(tmp_path):
    ids = ndimage.zoom(np.array([0, 17, 53], np.uint8)[IDS], 3, order=1)
    with pytest.raises(InputError, match="linear interpolation"):
        read_labelled(nifti(tmp_path / "a.nii", ndimage.zoom(DATA, 3, order=1)), nifti(tmp_path / "b.nii", ids))


def stored_in(order):
    image = nib.Nifti1Image(DATA, AFFINE).as_reoriented(order)
    return np.asanyarray(image.dataobj), image.affine


WRITERS = {
    "a.seg.nrrd": slicer.write,
    "seg.dcm": lambda *arguments: export.write_seg(*arguments, version="1"),
    "rs.dcm": lambda *arguments: export.write_rtstruct(*arguments, version="1"),
}


def test_labels_survive_each_written_format_in_all_48_orientations(tmp_path):
    orders = itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3))
    ids = np.array([0, 17, 300], np.int16)[IDS]
    for index, (axes, signs) in enumerate(orders):
        data, affine = stored_in(list(zip(axes, signs, strict=True)))
        scan = read_scan(scanner.slices(tmp_path / str(index), data, affine))
        for name, write in WRITERS.items():
            write(tmp_path / name, scan, ids, SEGMENTS)
            labels = read_labels(tmp_path / name, on=scan)
            np.testing.assert_array_equal(labels.data, ids, f"{name} {axes} {signs}")
            assert [(one.id, one.name) for one in labels.segments[:2]] == [(17, "Hippocampe é"), (300, "=海马")]


@pytest.fixture(params=["slices", "frames"])
def written(request, tmp_path):
    order = [4, 0, 8, 1, 7, 2, 6, 3, 5]
    write = scanner.slices if request.param == "slices" else scanner.enhanced
    scan = read_scan(write(tmp_path / "in/scan", DATA, AFFINE, order=order))
    for name, writer in WRITERS.items():
        writer(tmp_path / name, scan, RAGGED, SEGMENTS)
        np.testing.assert_array_equal(read_labels(tmp_path / name, on=scan).data, RAGGED)
    return tmp_path


def test_slicerio_reads_our_segmentation(written):
    theirs = slicerio.read_segmentation(str(written / "a.seg.nrrd"))
    np.testing.assert_array_equal(theirs["voxels"], RAGGED)
    np.testing.assert_allclose(theirs["ijkToLPS"], scanner.LPS @ AFFINE, atol=1e-4)
    assert [(one["labelValue"], one["color"]) for one in theirs["segments"]][0] == (17, [1, 0, 0])


def test_highdicom_reads_our_seg_which_refers_to_its_scan(written):
    seg = highdicom.seg.segread(written / "seg.dcm")
    volume = seg.get_volume(combine_segments=True)
    image = nib.as_closest_canonical(nib.Nifti1Image(volume.array, scanner.LPS @ volume.affine))
    np.testing.assert_array_equal(np.array([0, 17, 300])[np.asanyarray(image.dataobj)], RAGGED)
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-3)
    assert (seg.FrameOfReferenceUID, seg.ReferencedSeriesSequence[0].SeriesInstanceUID) == (scanner.WORLD, "1.2.3.1")


def test_matplotlib_fills_our_contours_which_refer_to_their_scan(written):
    """Each polygon is filled alone, as by a program that knows no holes."""
    structures, ids = pydicom.dcmread(written / "rs.dcm"), np.zeros_like(RAGGED)
    pixels = np.indices(DATA.shape[:2]).reshape(2, -1).T
    for region in structures.ROIContourSequence:
        for contour in region.get("ContourSequence", []):
            points = nib.affines.apply_affine(
                np.linalg.inv(scanner.LPS @ AFFINE), np.reshape(contour.ContourData, (-1, 3))
            )
            inside = Polygon(points[:, :2]).contains_points(pixels).reshape(DATA.shape[:2])
            ids[inside, round(points[0, 2])] = region.ReferencedROINumber
    np.testing.assert_array_equal(ids, RAGGED)
    (world,) = structures.ReferencedFrameOfReferenceSequence
    series = world.RTReferencedStudySequence[0].RTReferencedSeriesSequence[0]
    assert (world.FrameOfReferenceUID, series.SeriesInstanceUID) == (scanner.WORLD, "1.2.3.1")


def test_a_segmentation_by_dcmqi_is_read():
    path = pydicom.data.get_testdata_file("liver_1frame.dcm", download=False)
    labels = read_labels(path)
    assert [one.name for one in labels.segments] == ["Liver"]
    assert labels.data.sum() == pydicom.dcmread(path).pixel_array.sum()
