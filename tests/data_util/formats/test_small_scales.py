"""Micro-CT and microscopy: tiny voxels, other units, and TIFF."""

import json

import nibabel as nib
import nrrd
import numpy as np
import pytest
import tifffile
from pydicom import uid

from data_util.datasets.case import file_hash
from data_util.datasets.discover import find_label_maps, find_scans
from data_util.errors import InputError
from data_util.formats import tiff
from data_util.formats.label_maps import read_both, read_labels
from data_util.formats.options import Options, as_one_option
from data_util.formats.reading import read_scan, read_series
from tests import scanner

DATA = np.random.default_rng(0).integers(1, 900, (7, 9, 12)).astype(np.uint16)
SIZE = [0.002, 0.004, 0.01]  # mm
IDS = np.uint8(DATA > 500) * 3


def test_slices_nine_micrometres_apart_are_one_volume_and_are_read_once_if_exported_twice(tmp_path, caplog):
    scan = read_scan(scanner.slices(tmp_path, DATA, np.diag([0.009, 0.009, 0.009, 1]), order=[*range(12)] * 2))
    np.testing.assert_array_equal(scan.data, DATA)
    np.testing.assert_allclose(scan.spacing, 0.009, rtol=1e-3)
    assert "12 of its files are copies" in caplog.text


def test_positions_that_differ_in_their_rounding_are_one_position(tmp_path):
    for z, time in np.ndindex(12, 2):
        affine = nib.affines.from_matvec(np.eye(3), [0, 0, 0.005 + 0.00002 * (time - 0.5)])
        place = {key: value for part in scanner.geometry(affine, z) for key, value in part.items()}
        scanner.save(
            tmp_path / f"{z}_{time}", uid.MRImageStorage, **scanner.pixels(DATA[..., z]) | place, TriggerTime=time
        )
    assert read_series(tmp_path).data.shape == (7, 9, 12, 2)


def test_a_segmentation_in_dicom_fits_tiny_voxels(tmp_path):
    affine, mask = np.diag([0.003, 0.003, 0.003, 1]), np.zeros(DATA.shape, bool)
    mask[2:5, 3:6, 4:9] = True
    scan = read_scan(scanner.slices(tmp_path / "scan", DATA, affine))
    labels = read_labels(scanner.segmentation(tmp_path / "a.dcm", {"cell": mask}, affine), on=scan)
    np.testing.assert_array_equal(labels.data, mask)


def in_unit(path, unit):
    header = {"space": "RAS", "space directions": np.diag([2.0, 4, 10]), "space units": [unit] * 3}
    nrrd.write(str(path), DATA, header)
    return path


@pytest.mark.parametrize(
    "unit, mm", [("micrometer", 1e-3), ("Micrometres", 1e-3), ("nm", 1e-6), ("inch", 25.4), ("m", 1e3)]
)
def test_an_nrrds_unit_is_applied(unit, mm, tmp_path):
    np.testing.assert_allclose(read_scan(in_unit(tmp_path / "a.nrrd", unit)).spacing, np.multiply([2, 4, 10], mm))


def test_an_unknown_unit_is_an_error(tmp_path):
    with pytest.raises(InputError, match='a.nrrd gives its voxel size in "furlong"'):
        read_scan(in_unit(tmp_path / "a.nrrd", "furlong"))


def imagej(folder):
    about = {"unit": "\\u00B5m", "spacing": 10, "axes": "ZYX"}
    tifffile.imwrite(folder / "a.tif", DATA.T, imagej=True, resolution=(1 / 2, 1 / 4), metadata=about)


def ome(folder):
    about = {"PhysicalSizeX": 2, "PhysicalSizeY": 4, "PhysicalSizeZ": 10_000, "PhysicalSizeZUnit": "nm", "axes": "ZYX"}
    tifffile.imwrite(folder / "a.ome.tif", DATA.T, metadata=about, compression="lzw")


def appended_beside_json(folder):
    for page in DATA.T:
        tifffile.imwrite(folder / "a.tiff", page, append=True)
    (folder / "a.json").write_text(json.dumps({"spacing": SIZE[::-1]}))


def slices(folder, data=DATA, name="a"):
    (folder / name).mkdir()
    for z, page in enumerate(data.T):
        tifffile.imwrite(folder / name / f"slice_{z + 1}.tif", page)
    tifffile.imwrite(folder / name / "preview.tif", np.zeros((3, 3), np.uint8))


@pytest.mark.parametrize("write", [imagej, ome, appended_beside_json, slices])
def test_a_tiff_stack_is_the_same_however_it_is_stored(write, tmp_path):
    write(tmp_path)
    (case,) = find_scans([tmp_path])
    scan = read_scan(case.image, as_one_option("RAS", voxel_size=SIZE if write is slices else None))
    np.testing.assert_array_equal(scan.data, DATA)
    np.testing.assert_allclose(scan.spacing, SIZE)
    assert case.name == "a"


def test_a_tiff_stack_without_a_size_or_without_a_slice_is_refused(tmp_path):
    slices(tmp_path)
    with pytest.raises(InputError, match="does not state its voxel size.*--voxel-size"):
        read_scan(tmp_path / "a")
    before = file_hash(tmp_path / "a")
    (tmp_path / "a.json").write_text('{"spacing": [1, 1, 1]}')
    assert file_hash(tmp_path / "a") != before
    (tmp_path / "a/slice_5.tif").unlink()
    with pytest.raises(InputError, match="between slice_4.tif and slice_6.tif"):
        read_scan(tmp_path / "a")


def test_a_tiff_stack_of_two_gigabytes_is_refused_by_its_header(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", shape=(1000, 1000, 1000), dtype=np.uint16)  # The file is sparse.
    monkeypatch.delattr(tifffile.TiffPageSeries, "asarray")
    for option in (None, as_one_option(None, voxel_size=1)):
        with pytest.raises(InputError, match=r"1000 x 1000 x 1000 voxels \(2.0 GB\).*shrink it by 2"):
            read_scan(tmp_path / "a.tif", option)


@pytest.mark.parametrize("largest", [3, 300, 600_000_001])
def test_labels_written_as_tiff_come_back_on_their_scan(largest, tmp_path):
    nib.save(nib.Nifti1Image(DATA, np.diag([*SIZE, 1])[:, [0, 1, 2, 3]] * [-1, 1, 1, 1]), tmp_path / "a.nii")
    scan, ids = read_scan(tmp_path / "a.nii"), np.int32(IDS > 0) * largest
    tiff.write(tmp_path / "seg.tif", scan, ids, ())
    np.testing.assert_array_equal(read_labels(tmp_path / "seg.tif", on=scan).data, ids)
    np.testing.assert_allclose(read_labels(tmp_path / "seg.tif").spacing, SIZE, rtol=1e-5)


def test_labels_fit_a_tiff_stack_as_slices_or_as_a_viewer_saves_them(tmp_path):
    imagej(tmp_path)
    (tmp_path / "truth").mkdir()
    slices(tmp_path / "truth", IDS)
    nib.save(nib.Nifti1Image(IDS, np.diag([-1.0, -1, 1, 1])), tmp_path / "snap.nii")  # It ignores the voxel size.
    scan, folder = read_scan(tmp_path / "a.tif"), find_label_maps(tmp_path / "truth")[0].image
    for path in (folder, tmp_path / "snap.nii"):
        np.testing.assert_array_equal(scan.stored(read_labels(path, on=scan).data), IDS)
    np.testing.assert_array_equal(*(one.data for one in read_both(folder, tmp_path / "snap.nii", None)))


def test_the_options_of_reading_survive_as_one_text():
    assert Options.of(as_one_option("ras", 0.1, 2, "0.02x0.02x5e-5")) == Options("ras", 0.1, 2, (0.02, 0.02, 5e-5))
    for wrong in ({"volume": 0}, {"voxel_size": "1,2"}, {"voxel_size": "0"}, {"voxel_size": "a"}):
        with pytest.raises(InputError, match="--vo"):
            as_one_option(None, **wrong)
