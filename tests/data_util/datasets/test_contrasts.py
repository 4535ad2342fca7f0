import json

import nibabel as nib
import numpy as np
import pytest

from data_util.datasets.contrasts import Contrasts
from data_util.datasets.layouts import open_dataset
from data_util.datasets.loading import read_case
from data_util.errors import InputError
from tests.support import tree


def files(dataset):
    def names(case):
        paths = [*case.channels[: case.lead], case.image, *case.channels[case.lead :]]
        return [path and path.name.removesuffix(".nii") for path in paths]

    return {case.name: names(case) for case in dataset.train}


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ({"a": ["a_T2", "a-adc"], "b": ["b_t2", None], "c": [None, "c_adc"]}, ["_t2", "adc"]),
        ({"a": ["a/t2", "a/adc"], "b": ["b/t2", None]}, ["t2", "adc"]),
        ({"a": ["a_fat", "a_no_fat"]}, ["fat", "no_fat"]),
        (
            {"sub-1": ["sub-1/anat/sub-1_T1w", "sub-1/anat/sub-1_acq-x_T2w"], "sub-2": ["sub-2/anat/sub-2_T1w", None]},
            ["T1w", "T2w"],
        ),
        ({"a": ["imagesTr/a_0000", "imagesTr/a_0001"], "b": ["imagesTr/b_0000", None]}, None),
    ],
    ids=["endings", "a folder each", "one ends the other", "BIDS", "nnU-Net"],
)
def test_a_patients_files_are_found_as_people_store_them(tmp_path, found, words):
    tree(tmp_path, *(f"{name}.nii" for names in found.values() for name in names if name))
    dataset = open_dataset(str(tmp_path), None, contrasts=words and Contrasts.named(words))
    assert files(dataset) == {
        patient: [one and one.split("/")[-1] for one in names] for patient, names in found.items()
    }


def test_a_fourth_axis_holds_contrasts_where_the_task_says_so(tmp_path):
    data = np.random.default_rng(0).random((5, 6, 7, 3), np.float32) * np.float32([1, 0, 1])
    (tmp_path / "imagesTr").mkdir()
    nib.save(nib.Nifti1Image(data, np.eye(4)), tmp_path / "imagesTr/a.nii")
    (tmp_path / "dataset.json").write_text(json.dumps({"modality": {"1": "ADC", "0": "T2", "2": "DWI"}}))
    dataset = open_dataset(str(tmp_path), None)
    first, missing, last = read_case(dataset.train[0]).contrasts
    assert dataset.contrasts.names == ("T2", "ADC", "DWI") and missing is None
    np.testing.assert_array_equal(np.stack([first.data, last.data], -1), data[..., ::2])
    alone = read_case(open_dataset(str(tmp_path), None, contrasts=Contrasts.named(["first"])).train[0])
    assert not alone.further and np.array_equal(alone.data, data[..., 0])


@pytest.mark.parametrize(
    ("names", "words", "error"),
    [
        (["a_t2.nii", "a-t2.nii"], ["t2", "adc"], "both the t2 contrast of the same patient"),
        (["a.nii"], ["t2", "adc"], "do not end in a contrast"),
        (["a_t2.nii"], ["t2", "T2"], "two or more different endings"),
    ],
)
def test_contrasts_that_cannot_be_told_apart_are_refused(tmp_path, names, words, error):
    with pytest.raises(InputError, match=error):
        Contrasts.named(words).find([tree(tmp_path, *names)])
