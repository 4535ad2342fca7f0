import numpy as np
import pytest

from data_util.datasets.discover import find_scans
from data_util.datasets.layouts import open_dataset
from data_util.errors import InputError
from tests.support import tree


def names(cases):
    return [case.name for case in cases]


def test_oasis_is_split_as_in_the_papers_and_named_by_folder(tmp_path):
    tree(
        tmp_path,
        *(f"OASIS_OAS1_{n:04d}_MR1/{f}.nii.gz" for n in range(414) for f in ("aligned_norm", "aligned_seg35", "orig")),
    )
    data = open_dataset("oasis", tmp_path)
    assert (len(data.train), len(data.test), len(set(names(data.train + data.test)))) == (331, 83, 414)
    assert [data.names[i] for i in (11, 14, 20, 35)] == [
        "3rd-Ventricle",
        "Left-Hippocampus",
        "Right-Cerebral-White-Matter",
        "Right-Choroid-Plexus",
    ]


def test_candi_keeps_28_structures(tmp_path):
    tree(
        tmp_path / "candi/SchizBull_2008",
        *(f"HC/HC_{n}/HC_{n}{end}.nii.gz" for n in range(103) for end in ("_procimg", "._"[n % 2] + "seg")),
    )
    data = open_dataset("candi", tmp_path)
    assert (len(data.train), len(data.test)) == (83, 20) and all(case.labels for case in data.train)
    assert sorted(data.names) == [2, 3, 4, 7, 8, *range(10, 19), 24, 28, 41, 42, 43, 46, 47, *range(49, 55), 60]
    assert data.merge(np.array([2, 5, 60, 85])).tolist() == [2, 0, 60, 0]


def test_mmwhs_trains_on_its_unlabelled_scans(tmp_path):
    tree(
        tmp_path,
        "ct_train/ct_train_1001_image.nii.gz",
        "ct_train/ct_train_1001_label.nii.gz",
        "ct_test/ct_test_2001_image.nii.gz",
    )
    data = open_dataset("mmwhs", tmp_path)
    assert (names(data.train), names(data.test), data.spare_atlas) == (["ct_test_2001"], ["ct_train_1001"], True)


def test_nnunet_without_test_labels_holds_some_out(tmp_path):
    tree(
        tmp_path,
        *(
            f
            for n in range(10)
            for f in (f"imagesTr/c{n}_0000.nrrd", f"imagesTr/c{n}_0001.nrrd", f"labelsTr/c{n}.nrrd")
        ),
        "imagesTs/t_0000.nrrd",
    )
    data = open_dataset(str(tmp_path), None)
    assert (len(data.train), len(data.test)) == (8, 2)
    assert all(case.image.name == f"{case.name}_0000.nrrd" and case.labels for case in data.train + data.test)


def test_a_folder_gives_its_scans_and_nothing_else(tmp_path):
    tree(tmp_path, "a b,c.d.nii.gz", "._x.nii.gz", "x.json", "p.hdr", "p.img", "一/T1.mgz", "二/T1.mgz", "series/1.dcm")
    assert names(find_scans([tmp_path])) == ["a b,c.d", "p", "series", "一_T1", "二_T1"]


def test_a_bids_tree_gives_the_atlass_contrast(tmp_path):
    tree(
        tmp_path,
        *(f"sub-1/anat/sub-1_{end}" for end in ("T1w.nii", "T1w.json", "T2w.nii", "ce-gd_T1w.nii")),
        "sub-1/func/sub-1_bold.nii",
        "derivatives/sub-1/anat/sub-1_dseg.nii",
    )
    assert names(find_scans([tmp_path])) == ["sub-1_T1w"]
    assert names(find_scans([tmp_path], like="sub-9_T2w")) == ["sub-1_T2w"]


def test_another_dataset_never_stands_in(cohort):
    with pytest.raises(InputError, match="nitrc.org"):
        open_dataset("candi", cohort)


def test_a_named_dataset_with_cases_missing_is_reported(tmp_path, caplog):
    tree(tmp_path, *(f"OASIS_OAS1_{n}_MR1/aligned_{f}.nii.gz" for n in range(7) for f in ("norm", "seg35")))
    open_dataset("oasis", tmp_path)
    assert "has 7 complete cases" in caplog.text and "should have 414" in caplog.text
