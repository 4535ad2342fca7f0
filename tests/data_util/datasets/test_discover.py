from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from data_util.datasets.case import file_hash, unique_names
from data_util.datasets.discover import find_label_maps, find_scans
from data_util.errors import InputError
from data_util.formats.reading import read_scan
from tests import scanner
from tests.support import smooth_noise, tree


@given(
    st.sets(
        st.tuples(
            st.lists(st.sampled_from(["a", "A", "b", "a_b"]), max_size=3).map(tuple),
            st.sampled_from(["t.nii", "T.nii", "t.mgz", "a_t.nii", "t_nii.nii"]),
        ),
        max_size=12,
    )
)
def test_two_scans_never_share_a_name(parts):
    names = unique_names([Path("/", *folders, name) for folders, name in sorted(parts)])
    assert len({name.casefold() for name in names}) == len(parts)


DATA = (1000 + 200 * smooth_noise((11, 14, 9))).astype(np.int16)


def nifti(path, data=DATA):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(data, np.eye(4)), path)


def names(cases):
    return [case.name for case in cases]


def test_label_maps_and_unread_formats_are_skipped_in_one_note(tmp_path, caplog):
    for name in ("a.nii.gz", "masked_brain.nii.gz"):
        nifti(tmp_path / name)
    for name in ("a_mask.nii.gz", "labels/final/a.nii.gz", "b.nii.gz"):
        nifti(tmp_path / name, np.uint8(DATA > 1000))
    tree(tmp_path, "c.am", "d.mnc", "e.vtk", "a.json", "notes.txt")
    assert names(find_scans([tmp_path])) == ["a", "masked_brain"]
    (note,) = caplog.messages
    assert all(name in note for name in ("a_mask", "final", "b.nii", "c.am", "d.mnc", "e.vtk")) and "json" not in note


def test_a_scanner_export_gives_each_patients_volumes_under_names_that_tell_them_apart(tmp_path, caplog):
    for patient, series in (("p1", 3), ("p2", 5)):
        study = tmp_path / patient
        scanner.slices(study / "1_loc", DATA, np.eye(4), order=[1, 4, 7], PatientID=patient)
        scanner.slices(study / f"{series}_t1", DATA, np.eye(4), series, PatientID=patient)
        for b in (0, 1000):
            scanner.enhanced(study / f"9_dwi/{b}.dcm", DATA, np.eye(4), 9, PatientID=patient, DiffusionBValue=float(b))
        scanner.report(study / "99_report/1.dcm")
    assert names(find_scans([tmp_path])) == ["p1_3_t1", "p2_5_t1"]
    (note,) = caplog.messages
    assert all(name in note for name in ("1_loc", "9_dwi", "99_report"))


def test_several_series_in_a_folder_are_a_scan_each_and_notice_their_own_changes(tmp_path):
    scanner.slices(tmp_path / "p", DATA, np.eye(4), 2, SeriesDescription="t1 mpr")
    scanner.slices(tmp_path / "p", DATA // 2, np.eye(4), 3, SeriesDescription="t2/tse")
    scanner.enhanced(tmp_path / "p/whole.dcm", DATA // 3, np.eye(4), 4)
    cases = find_scans([tmp_path])
    assert names(cases) == ["p_2_t1_mpr", "p_3_t2_tse", "whole"]
    assert [read_scan(case.image).data.max() for case in cases] == [DATA.max() // n for n in (1, 2, 3)]
    assert find_scans(sorted(tmp_path.glob("p/3_*"))) == cases[1:2]
    before = [file_hash(case.image) for case in cases]
    (tmp_path / "p/3_008").unlink()
    assert [file_hash(case.image) == old for case, old in zip(cases, before, strict=True)] == [True, False, True]


@pytest.mark.parametrize(
    "like, expected",
    [
        ("atlas", ["part-mag_T1w"]),
        ("my_t2", ["echo-1_T2w"]),
        ("sub-9_echo-2_T2w", ["echo-2_T2w"]),
        ("sub-9_UNIT1", ["UNIT1"]),
    ],
)
def test_a_bids_tree_gives_only_the_atlass_kind_of_image(like, expected, tmp_path, caplog):
    kinds = "part-mag_T1w", "part-phase_T1w", "echo-1_T2w", "echo-2_T2w", "UNIT1"
    tree(tmp_path, *(f"sub-1/anat/sub-1_{kind}.nii" for kind in kinds))
    assert names(find_scans([tmp_path], like)) == [f"sub-1_{kind}" for kind in expected]
    assert "part-phase" in caplog.text
    with pytest.raises(InputError, match="has no FLAIR images"):
        find_scans([tmp_path], "sub-9_FLAIR")


def test_a_folder_of_masks_or_of_dicom_labels_goes_by_its_scans_name(tmp_path):
    tree(tmp_path, "a/liver.nii.gz", "a/spleen.nii.gz", "b/ct.nii.gz", "b/segmentations/liver.nii.gz", "c.seg.nrrd")
    scanner.segmentation(tmp_path / "d/1.2.3.dcm", {"liver": DATA > 1000}, np.eye(4))
    found = {case.name: str(case.image.relative_to(tmp_path)) for case in find_label_maps(tmp_path, "abcd")}
    assert found == {"a": "a", "b": "b/segmentations", "c": "c.seg.nrrd", "d": "d/1.2.3.dcm"}
