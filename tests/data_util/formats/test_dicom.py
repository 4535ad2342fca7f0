import gzip
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel.nicom.dicomwrappers import wrapper_from_file
from scipy.spatial.transform import Rotation

from data_util.datasets.discover import find_scans
from data_util.errors import InputError
from data_util.formats.dicom import instance
from data_util.formats.reading import read_scan, read_volume
from tests import scanner
from tests.support import smooth_noise

DATA = (1000 + 200 * smooth_noise((11, 14, 9))).astype(np.int16)
AFFINE = nib.affines.from_matvec(Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix() * [1.0, 1.5, 3.0], [-90, 40, 7])
WRITERS = {
    "slices": lambda folder, *rest, **more: scanner.slices(folder, *rest, **more),
    "frames": lambda folder, *rest, **more: scanner.enhanced(folder / "a.dcm", *rest, **more).parent,
}


def assert_is_the_scan(volume, data=DATA, affine=AFFINE):
    np.testing.assert_array_equal(volume.data, data)
    np.testing.assert_allclose(volume.affine, affine, atol=1e-3)


@settings(max_examples=10)
@given(st.permutations(range(9)), st.sampled_from(list(WRITERS)))
def test_any_order_of_frames_or_files_gives_the_same_volume(order, form):
    with tempfile.TemporaryDirectory() as folder:
        assert_is_the_scan(read_scan(WRITERS[form](Path(folder), DATA, AFFINE, order=order)))


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(
    "order, cause",
    [
        ([0, 1, 2, 3, 5, 6, 7, 8], "some slices may be missing"),
        ([0, 1, 2, 3, 4, 6, 8, 10, 12], "spacing changes from 3 to 6 mm"),
    ],
)
def test_frames_and_slices_are_checked_alike(form, order, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_scan(WRITERS[form](tmp_path, np.tile(DATA, 2), AFFINE, order=order))


def test_two_echoes_in_a_file_each_are_two_volumes_and_each_file_reads_alone(tmp_path):
    files = [scanner.enhanced(tmp_path / f"{echo}.dcm", DATA // echo, AFFINE) for echo in (1, 2)]
    with pytest.raises(InputError, match="two volumes"):
        read_scan(tmp_path)
    assert_is_the_scan(read_scan(files[1]), DATA // 2)


def test_a_volume_split_over_two_files_is_read_whole_from_either(tmp_path):
    scanner.enhanced(tmp_path / "a.dcm", DATA, AFFINE, order=range(4))
    assert_is_the_scan(read_scan(scanner.enhanced(tmp_path / "b.dcm", DATA, AFFINE, order=range(4, 9))))


def test_a_localiser_a_report_and_a_copied_slice_do_not_disturb_the_scan(tmp_path):
    scanner.slices(tmp_path, DATA, AFFINE, series=2)
    scanner.slices(tmp_path, DATA, AFFINE, series=1, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    scanner.report(tmp_path / "report.dcm")
    shutil.copy(tmp_path / "2_003", tmp_path / "2_003 (1)")
    assert_is_the_scan(read_scan(tmp_path))


@pytest.mark.parametrize("kept", [200, -50])
def test_a_damaged_last_slice_is_never_just_left_out(kept, tmp_path):
    last = scanner.slices(tmp_path, DATA, AFFINE) / "1_008"
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match="1_008 is truncated"):
        read_scan(tmp_path)


def test_monochrome1_does_not_invert_the_values(tmp_path):
    fields = {"PhotometricInterpretation": "MONOCHROME1", "Modality": "CT", "RescaleIntercept": -1024}
    assert_is_the_scan(read_scan(scanner.slices(tmp_path, DATA, AFFINE, **fields)), DATA - 1024)


@pytest.mark.parametrize("files", [1, 6])
def test_a_mosaic_is_refused_as_one(files, tmp_path):
    scanner.slices(tmp_path, DATA, AFFINE, order=[0] * files, ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"])
    with pytest.raises(InputError, match="Siemens mosaic.*dcm2niix"):
        read_scan(find_scans([tmp_path])[0].image)


def test_a_last_slice_that_has_not_been_fetched_is_never_just_left_out(tmp_path):
    (scanner.slices(tmp_path, DATA, AFFINE) / "1_009").symlink_to("nowhere")
    with pytest.raises(InputError, match="1_009 is a link whose file is missing"):
        read_scan(tmp_path)


def test_frames_without_positions_are_announced(tmp_path, caplog):
    fields = {"NumberOfFrames": 9, "PixelSpacing": [1.5, 1], "SpacingBetweenSlices": 3} | scanner.pixels(DATA)
    scan = read_scan(scanner.save(tmp_path / "a.dcm", pydicom.uid.EnhancedMRImageStorage, **fields))
    assert "no positions" in caplog.text and "left and right may be swapped" in caplog.text
    np.testing.assert_allclose(scan.spacing, [1, 1.5, 3])


def test_a_tilted_gantry_keeps_its_shear_and_knows_where_itk_puts_it(tmp_path):
    tilted = AFFINE.copy()
    tilted[:3, 2] += 0.6 * tilted[:3, 1]
    scan = read_scan(scanner.slices(tmp_path / "scan", DATA, tilted))
    assert_is_the_scan(scan, affine=tilted)
    theirs = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "scan")))
    corner = (scanner.LPS @ scan.itk_affine @ [10, 13, 8, 1])[:3]
    np.testing.assert_allclose(theirs.TransformIndexToPhysicalPoint((10, 13, 8)), corner, atol=1e-2)
    nib.save(scan.as_image(scan.data), tmp_path / "out.nii")
    np.testing.assert_allclose(
        sitk.ReadImage(tmp_path / "out.nii").TransformIndexToPhysicalPoint((10, 13, 8)), corner, atol=1e-2
    )


def test_each_slice_has_its_own_slope_also_when_itk_decodes_it(tmp_path, monkeypatch):
    for z in range(9):
        scanner.slices(tmp_path, DATA, AFFINE, order=[z], RescaleSlope=z + 1, RescaleIntercept=-1000)
        (tmp_path / "1_000").rename(tmp_path / f"{z}.dcm")
    assert_is_the_scan(read_scan(tmp_path), DATA * np.arange(1.0, 10) - 1000)
    monkeypatch.setattr(pydicom.Dataset, "pixel_array", property(lambda _: (_ for _ in ()).throw(RuntimeError())))
    assert_is_the_scan(read_scan(tmp_path), DATA * np.arange(1.0, 10) - 1000)


@pytest.mark.parametrize("fields", [{"NumberOfFrames": 2**30}, {"Rows": 65000, "Columns": 65000}])
def test_a_huge_claim_is_refused_before_any_frame_is_looked_at(fields, tmp_path, monkeypatch):
    monkeypatch.setattr(instance, "_frame", None)
    with pytest.raises(InputError, match="the limit is"):
        read_scan(scanner.enhanced(tmp_path / "a.dcm", DATA, AFFINE, **fields))


def test_a_philips_scanners_enhanced_file_lies_where_nibabel_puts_it(tmp_path):
    packed = Path(nib.__file__).parent / "nicom/tests/data/philips_mprage.dcm.gz"
    (path := tmp_path / "a.dcm").write_bytes(gzip.decompress(packed.read_bytes()))

    wrapper = wrapper_from_file(path)
    theirs = nib.as_closest_canonical(
        nib.Nifti1Image(np.zeros(wrapper.image_shape, np.uint8), scanner.LPS @ wrapper.affine)
    )
    np.testing.assert_allclose(read_volume(path).affine, theirs.affine, atol=0.02)
