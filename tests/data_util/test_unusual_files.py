import os

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from data_util.datasets.discover import find_label_maps, find_scans, owner_of
from data_util.errors import InputError
from data_util.files.text import write_csv
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import in_hounsfield, scale
from tests import phantoms
from tests.support import smooth_noise

SCAN = np.int16(1000 + 300 * smooth_noise((20, 24, 18)))
CT = phantoms.ct(0)[0]


def image(data):
    return nib.Nifti1Image(data, np.eye(4))


def saved(path, data=SCAN):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image(data), path)
    return path


@pytest.mark.parametrize(
    "there, lost", [("a.nii", "b.nii.gz"), ("sub-1/anat/sub-1_T1w.nii", "sub-2/anat/sub-2_T1w.nii")]
)
def test_links_whose_files_are_missing_are_named(there, lost, tmp_path, caplog):
    saved(tmp_path / there)
    saved(tmp_path / lost).unlink()
    (tmp_path / lost).symlink_to("nowhere")
    for find in (find_scans, lambda paths: find_label_maps(*paths)):
        caplog.clear()
        assert len(find([tmp_path])) == 1 and "files are missing" in caplog.text and lost in caplog.text
        with pytest.raises(InputError, match="is a link whose file is missing"):
            find([tmp_path / lost])


def test_a_missing_mask_never_hands_its_id_to_the_next(tmp_path):
    saved(tmp_path / "spleen.nii", np.uint8(SCAN > 1000))
    (tmp_path / "liver.nii").symlink_to("nowhere")
    with pytest.raises(InputError, match="liver.nii is a link"):
        read_labels(tmp_path)


@pytest.mark.parametrize("name", ["s0.nii.gz", "s0.nii", "s0_corrected", "s0.nii.gz_seg", "s0_seg_edited"])
def test_labels_find_their_scan_under_the_names_that_viewers_give(name):
    assert owner_of(name, ["s0", "s0_b"]) == "s0"
    assert owner_of("a_seg", ["a_T1w", "a_image"]) is None


@pytest.mark.parametrize("ending", ["nrrd", "nhdr", "mha", "mhd"])
@pytest.mark.parametrize("folder", ["Jürgen", os.fsdecode("tête".encode("latin-1"))], ids=["accent", "legacy"])
def test_itk_is_never_given_a_path_that_it_cannot_open_on_windows(ending, folder, tmp_path, monkeypatch):
    (tmp_path / "plain").mkdir()
    sitk.WriteImage(sitk.GetImageFromArray(SCAN), tmp_path / f"plain/a.{ending}")
    expected, home = read_scan(tmp_path / f"plain/a.{ending}"), (tmp_path / "plain").rename(tmp_path / folder)
    set_name = sitk.ImageFileReader.SetFileName

    def as_on_windows(reader, name):
        assert name.isascii()
        set_name(reader, name)

    monkeypatch.setattr(sitk.ImageFileReader, "SetFileName", as_on_windows)
    monkeypatch.setattr("tempfile.tempdir", str(home))
    monkeypatch.setattr("pathlib.Path.symlink_to", lambda *_: tmp_path.mkdir())  # Any OSError will do.
    np.testing.assert_array_equal(read_scan(home / f"a.{ending}").data, expected.data)


def test_a_table_that_excel_holds_open_on_windows_is_named_as_such(tmp_path, monkeypatch):
    def held(*_):
        raise PermissionError(13, "Access is denied")

    write_csv(tmp_path / "volumes.csv", [["old"]])
    monkeypatch.setattr(os, "replace", held)
    with pytest.raises(InputError, match="volumes.csv: it is open in another program, such as Excel"):
        write_csv(tmp_path / "volumes.csv", [["new"]])
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old\n"]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("Failed to allocate memory for image.")])
def test_a_scan_that_does_not_fit_in_memory_is_not_called_damaged(error, tmp_path, monkeypatch):
    sitk.WriteImage(sitk.GetImageFromArray(SCAN), tmp_path / "a.nrrd")
    monkeypatch.setattr(sitk.ImageFileReader, "Execute", lambda self: (_ for _ in ()).throw(error))
    with pytest.raises(InputError, match="a.nrrd does not fit in memory"):
        read_scan(tmp_path / "a.nrrd")


def test_a_thousand_structures_are_taken_and_one_more_names_the_limit():
    x, y, z = np.indices((31, 40, 30))
    parcels = np.int16((1 + x // 3 + 10 * (y // 4) + 100 * (z // 3)) * (x < 30))
    assert read_labels(image(parcels)).data.max() == 1000
    parcels[30, :4, :4] = 1001
    with pytest.raises(InputError, match="1,001 structures, and the limit is 1,000"):
        read_labels(image(parcels))


@pytest.mark.parametrize(
    "data, expected",
    [
        (CT, True),
        (CT.clip(-125, 275), True),
        (CT.clip(-400, 400), True),
        (CT[10:34, 4:30], True),
        (np.pad(CT, 4, constant_values=-3024), True),
        (CT + 1024, False),
        (np.pad(CT + 1100, 4, constant_values=-2000), False),
        (SCAN, False),
        (SCAN - 1000, False),
        (4 * (SCAN - 1000), False),
        (np.pad(SCAN - 1000, 8), False),
    ],
    ids=[
        "ct",
        "clipped",
        "wider",
        "crop",
        "padded",
        "raw",
        "raw-padded",
        "mr",
        "signed",
        "high-gain",
        "zero-background",
    ],
)
def test_hounsfield_units_are_told_from_raw_ct_and_signed_mr(data, expected, caplog):
    scan = read_scan(image(data))
    scale(scan, (0.0, 200.0))
    assert in_hounsfield(scan) == expected == ("does not look like CT in Hounsfield units" not in caplog.text)
