import highdicom
import numpy as np
import pydicom
import pytest
import slicerio
from pydicom.dataelem import RawDataElement

from data_util.formats import slicer
from data_util.formats.dicom.source import OF_THE_STUDY
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from tests import scanner
from tests.data_util.formats.test_label_maps import AFFINE, DATA, IDS, SEGMENTS, WRITERS

LABELS = np.array([0, 17, 300], np.int16)[IDS]
OPTIONAL = (
    *OF_THE_STUDY, "SliceThickness", "SpacingBetweenSlices", "SeriesNumber", "SeriesDate", "PatientAge",
    "StudyDescription", "LossyImageCompression", "Modality", "FrameOfReferenceUID", "StudyInstanceUID",
)  # fmt: skip


def assert_written_well(scan, folder):
    for name in ("seg.dcm", "rs.dcm"):
        WRITERS[name](folder / name, scan, LABELS, SEGMENTS)
        np.testing.assert_array_equal(read_labels(folder / name, on=scan).data, LABELS)
        written = pydicom.dcmread(folder / name)
        for field in OF_THE_STUDY:
            pydicom.valuerep.validate_value(written[field].VR, str(written.get(field) or ""), pydicom.config.RAISE)
        assert written.PatientSex in ("", "M", "F", "O")
    assert highdicom.seg.segread(folder / "seg.dcm").number_of_segments == 3


@pytest.mark.parametrize("value", [None, b"", b"*** ", b"U ", b"1\\2 "], ids=["absent", "empty", "stars", "U", "two"])
def test_each_optional_field_may_be_absent_empty_or_malformed(value, tmp_path):
    for field in OPTIONAL:
        for path in scanner.slices(tmp_path / field, DATA[..., :7], AFFINE).iterdir():
            dataset, tag = pydicom.dcmread(path), pydicom.tag.Tag(field)
            dataset.pop(tag, None)
            if value is not None:
                dataset[tag] = RawDataElement(
                    tag, pydicom.datadict.dictionary_VR(tag), len(value), value, 0, False, True
                )
            dataset.save_as(path)
        scan = read_scan(tmp_path / field)
        for name in ("seg.dcm", "rs.dcm"):
            WRITERS[name](tmp_path / name, scan, LABELS[..., :7], SEGMENTS)
            np.testing.assert_array_equal(read_labels(tmp_path / name, on=scan).data, LABELS[..., :7], field)


def test_what_is_malformed_is_left_empty_and_the_rest_is_copied(tmp_path):
    fields = {"PatientBirthDate": "***", "StudyDate": "20260231", "PatientSex": "U", "PatientID": "p7"}
    assert_written_well(read_scan(scanner.slices(tmp_path / "in", DATA, AFFINE, **fields)), tmp_path)
    written = pydicom.dcmread(tmp_path / "seg.dcm")
    assert [written.get(name) for name in fields] == ["", "", "", "p7"]


def test_an_enhanced_file_may_have_its_measures_and_orientation_in_each_frame(tmp_path):
    dataset = pydicom.dcmread(path := scanner.enhanced(tmp_path / "in/a.dcm", DATA, AFFINE, order=range(8, -1, -1)))
    for frame in dataset.PerFrameFunctionalGroupsSequence:
        frame.update(dataset.SharedFunctionalGroupsSequence[0])
    dataset.SharedFunctionalGroupsSequence = [scanner.item()]
    dataset.save_as(path)
    assert_written_well(read_scan(path), tmp_path)


def test_labels_keep_the_shear_of_a_tilted_gantry(tmp_path):
    tilted = AFFINE.copy()
    tilted[:3, 2] += 0.6 * tilted[:3, 1]
    scan = read_scan(scanner.slices(tmp_path / "in", DATA, tilted))
    slicer.write(path := tmp_path / "a.seg.nrrd", scan, LABELS, SEGMENTS)
    np.testing.assert_allclose(slicerio.read_segmentation(str(path))["ijkToLPS"], scanner.LPS @ tilted, atol=1e-4)
    np.testing.assert_array_equal(read_labels(path, on=scan).data, LABELS)
    assert_written_well(scan, tmp_path)
