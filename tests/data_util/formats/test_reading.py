import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from data_util.errors import InputError
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from tests.storage import STORAGE, turned
from tests.support import read_labelled, smooth_noise

DATA = (1000 + 200 * smooth_noise((11, 14, 9))).astype(np.int16)
AFFINE = nib.affines.from_matvec(Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix() * [1.0, 1.5, 3.0], [-900, 40, 7])


def save(path, data=DATA, affine=AFFINE):
    nib.save(nib.Nifti1Image(data, affine), path)
    return path


@pytest.mark.parametrize("form", STORAGE)
def test_every_storage_gives_the_same_volume_without_a_warning(form, tmp_path, caplog):
    scan = read_scan(STORAGE[form](DATA, AFFINE, tmp_path))
    np.testing.assert_array_equal(scan.data, DATA)
    np.testing.assert_allclose(scan.affine, AFFINE, atol=2e-3)
    assert not caplog.records


@pytest.mark.parametrize("form", ["nifti2, big-endian", "pair", "mgz", "qform only", "sform only", "metres", "slope"])
def test_results_keep_the_scans_own_geometry_and_exact_ids(form, tmp_path):
    path = STORAGE[form](DATA, AFFINE, tmp_path)
    scan, original = read_scan(path), nib.load(path)
    nib.save(scan.as_image(scan.data.astype(np.int32) * 100), tmp_path / "out.nii.gz")
    written = nib.load(tmp_path / "out.nii.gz")
    np.testing.assert_allclose(written.affine, original.affine, atol=1e-4)
    np.testing.assert_array_equal(written.dataobj, original.get_fdata() * 100)
    assert (written.get_data_dtype(), written.dataobj.slope, written.dataobj.inter) == (np.int32, 1, 0)


def truncated(form):
    def write(path):
        path = STORAGE[form](DATA, AFFINE, path.parent)
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
        return path

    return write


def holding(content):
    return lambda path: (path.write_bytes(content), path)[1]


def without_a_slice(path):
    series = STORAGE["dicom"](DATA, AFFINE, path.parent)
    (series / f"IM{np.random.default_rng(0).permutation(11)[5]}").unlink()
    return series


BAD = {
    "time series": lambda path: save(path, np.stack([DATA] * 3, -1)),
    "single slice": lambda path: save(path, DATA[..., 0]),
    "thin slab": lambda path: save(path, DATA[..., :3]),
    "blank": lambda path: save(path, 0 * DATA),
    "blank: every": lambda path: save(path, np.full(DATA.shape, np.nan)),
    "web page": holding(b"\n<!DOCTYPE html><title>Sign in</title>"),
    "truncated": truncated("capitals"),
    "truncated or": truncated("nifti1"),
    "truncated or d": truncated("a.nrrd"),
    "truncated or da": truncated("a.mha"),
    "truncated or dam": truncated("mgz"),
    "damaged": holding(b""),
    "complex": lambda path: save(path, DATA.astype(np.complex64)),
    "does not exist": lambda path: path,
    "unevenly spaced": without_a_slice,
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_file_is_refused_by_name_and_cause(cause, tmp_path):
    path = BAD[cause](tmp_path / "scan.nii.gz")
    with pytest.raises(InputError, match=cause) as caught:
        read_scan(path)
    assert path.name in str(caught.value) and "\n" not in str(caught.value)


def test_a_huge_header_is_refused_before_memory_is_taken(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((3000, 3000, 3000))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(50_000_000)))
    tracemalloc.start()
    with pytest.raises(InputError, match="limit is 2,000,000,000"):
        read_scan(tmp_path / "a.nii.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5_000_000


@pytest.mark.parametrize("name", ["a.nii", "a.hdr"])
def test_no_orientation_is_announced_and_can_be_set(name, tmp_path, caplog):
    nib.save((nib.Nifti1Image if name == "a.nii" else nib.AnalyzeImage)(DATA, None), tmp_path / name)
    np.testing.assert_array_equal(read_scan(tmp_path / name).data, DATA[::-1])
    assert "assumed to point LAS" in caplog.text and "--orientation" in caplog.text
    caplog.clear()
    np.testing.assert_array_equal(read_scan(tmp_path / name, "RPS").data, DATA[:, ::-1])
    assert not caplog.text


def test_forms_that_disagree_on_left_and_right_are_announced_and_can_be_chosen(tmp_path, caplog):
    image = nib.Nifti1Image(DATA, np.eye(4))
    image.set_qform(np.diag([-1, 1, 1, 1]), 1)
    nib.save(image, tmp_path / "a.nii")
    np.testing.assert_array_equal(read_scan(tmp_path / "a.nii").data, DATA)
    assert "disagree on left and right" in caplog.text
    np.testing.assert_array_equal(read_scan(tmp_path / "a.nii", "qform").data, DATA[::-1])


def test_labels_may_be_inexact_floats_in_another_axis_order(tmp_path):
    ids = np.array([0, 17, 850, 12175])[np.digitize(DATA, [900, 1000, 1100])]
    nib.save(turned(np.float32(ids - 1e-4 * (ids > 0)), AFFINE), tmp_path / "labels.nii")
    np.testing.assert_array_equal(read_labelled(save(tmp_path / "a.nii"), tmp_path / "labels.nii")[1].data, ids)


@pytest.mark.parametrize("data", [DATA, (DATA // 8).astype(np.uint8), DATA / 2000])
def test_a_scan_is_not_taken_for_labels(data, tmp_path):
    with pytest.raises(InputError, match="looks like a scan"):
        read_labels(save(tmp_path / "a.nii", data))


@pytest.mark.parametrize(
    "cut, shift, cause", [(1, 0, "10 x 14 x 9 voxels, but the scan has 11"), (0, 5, "different positions")]
)
def test_labels_that_miss_their_scan_are_refused(cut, shift, cause, tmp_path):
    labels = save(tmp_path / "labels.nii", np.uint8(DATA > 1000)[cut:], AFFINE + shift * np.eye(4, k=3))
    with pytest.raises(InputError, match=cause):
        read_labelled(save(tmp_path / "a.nii"), labels)
