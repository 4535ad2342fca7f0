"""Which files of a BIDS tree or an nnU-Net task belong together."""

import json

import nibabel as nib
import numpy as np
import pytest

from data_util.datasets.bids import kind_of
from data_util.datasets.contrasts import Contrasts
from data_util.datasets.discover import find_maps, find_scans
from data_util.datasets.layouts import open_dataset
from data_util.datasets.loading import read_case
from data_util.geometry.contrasts import scale_all

DATA = np.random.default_rng(0).integers(1, 900, (7, 9, 6)).astype(np.int16)


def save(root, *names, data=DATA):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(data, np.eye(4)), root / f"{name}.nii.gz")
    return root


def in_bids(root, *names):
    folders = {"pet": "pet", "dwi": "dwi", "asl": "perf"}
    return save(root, *(f"{one[:5]}/{folders.get(one[-3:], 'anat')}/{one}" for one in names))


@pytest.mark.parametrize(
    "like, files, expected",
    [
        ("", ["run-1_T1w", "FLAIR"], [["run-1_T1w", "FLAIR"]]),
        ("sub-0_ce-gad_T1w", ["T1w", "ce-gad_T1w", "FLAIR"], [["ce-gad_T1w", "FLAIR"]]),
        ("", ["run-1_T1w", "run-2_T1w", "acq-x_FLAIR"], [["run-1_T1w", "acq-x_FLAIR"], ["run-2_T1w", "acq-x_FLAIR"]]),
        ("", ["run-2_T1w", "run-1_FLAIR", "run-2_FLAIR"], [["run-2_T1w", "run-2_FLAIR"]]),
        ("", ["hemi-L_T1w", "hemi-R_FLAIR"], [["hemi-L_T1w"]]),
        ("", ["ses-1_T1w", "ses-2_FLAIR"], [["ses-1_T1w"], ["ses-2_FLAIR"]]),
    ],
)
def test_contrasts_pair_by_subject_and_session_and_other_entities_break_ties(like, files, expected, tmp_path):
    cases = Contrasts.named(["T1w", "FLAIR"]).find([in_bids(tmp_path, *(f"sub-1_{one}" for one in files))], like)
    assert sorted([path.name[6:-7] for path in case.scans] for case in cases) == expected


def test_a_contrast_and_the_maps_may_lie_outside_anat(tmp_path):
    in_bids(tmp_path, "sub-1_T1w", "sub-1_T2w", "sub-1_T1map", "sub-1_trc-FDG_pet", "sub-1_dwi", "sub-1_asl")
    (case,) = Contrasts.named(["T1w", "pet"]).find([tmp_path])
    assert case.channels[0].name == "sub-1_trc-FDG_pet.nii.gz"
    assert {one.name[6:] for one in find_maps(tmp_path, ["sub-1_T1w"])} == {"T1map", "trc-FDG_pet", "dwi", "asl"}


def test_a_scans_kind_chooses_the_same_images_and_names_nobody(tmp_path):
    kind = kind_of("sub-smith_ses-2020_ce-gad_T2w")
    in_bids(tmp_path, "sub-1_T1w", "sub-1_T2w", "sub-1_ce-gad_T2w")
    assert kind == "sub-any_ce-gad_T2w" and [one.name for one in find_scans([tmp_path], kind)] == ["sub-1_ce-gad_T2w"]


def task(root, channels):
    (root / "dataset.json").write_text(json.dumps({"channel_names": channels}))
    return open_dataset(str(root), None).train


@pytest.mark.parametrize("count", [10, 25])
def test_numbered_patients_are_not_one_patients_channels(count, tmp_path):
    names = [f"x_{number:04}" for number in range(count)]
    dataset = open_dataset(str(save(tmp_path, *(f"imagesTr/{name}" for name in names))), None)
    assert [case.name for case in dataset.train] == names and not dataset.contrasts.names


def test_a_numbered_file_that_has_every_contrast_is_a_patient(tmp_path):
    save(tmp_path, "imagesTr/case_0000", "imagesTr/case_0001", data=np.stack([DATA, 2 * DATA], -1))
    cases = task(tmp_path, {"0": "T2", "1": "ADC"})
    assert [case.name for case in cases] == ["case_0000", "case_0001"] and read_case(cases[1]).further[0]


def test_channels_of_several_patients_stay_channels_with_as_many_frames_as_contrasts(tmp_path):
    save(tmp_path, *(f"imagesTr/{name}_000{at}" for name in "ab" for at in "01"), data=np.stack([DATA, 2 * DATA], -1))
    assert {case.name for case in task(tmp_path, {"0": "T2", "1": "ADC"})} == {"a", "b"}


def test_channels_may_start_at_one_and_one_may_be_a_mask(tmp_path):
    save(tmp_path, "imagesTr/a_0001", "imagesTr/b_0001")
    save(tmp_path, "imagesTr/a_0002", data=np.uint8(DATA > 500))
    save(tmp_path, "imagesTr/b_0002", data=np.uint8(DATA < 0))
    first, second = map(read_case, task(tmp_path, {"1": "CT", "2": "mask"}))
    assert np.array_equal(scale_all(first, [None, None], False).further[0].data == 1, DATA > 500)
    assert second.further == (None,)
    assert [case.name for case in open_dataset(str(tmp_path), None, contrasts=Contrasts()).train] == ["a", "b"]
