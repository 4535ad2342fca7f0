import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import uid

from data_util.errors import InputError
from data_util.formats.label_maps import drawn_on, labelled_frames, read_labels
from data_util.formats.reading import read_series
from tests import scanner
from tests.storage import turned

AFFINE = nib.affines.from_matvec(np.diag([1.5, 2, 6]), (4, -9, 30))
CINE = np.random.default_rng(0).integers(1, 900, (7, 9, 5, 3)).astype(np.int16)


def nifti(folder, data=CINE, name="a.nii.gz"):
    nib.save(turned(data, AFFINE), folder / name)
    return folder / name


def nrrd(join):
    def write(folder):
        frames = [sitk.ReadImage(nifti(folder, CINE[..., time])) for time in range(3)]
        sitk.WriteImage(join(frames), folder / "a.nrrd")
        return folder / "a.nrrd"

    return write


def dicom(fields, lost=()):
    def write(folder):
        for name, at in enumerate(np.random.default_rng(1).permutation(15)):
            z, time = divmod(int(at), 3)
            place = {key: value for part in scanner.geometry(AFFINE, z) for key, value in part.items()}
            if (z, time) != lost:
                scanner.save(
                    folder / f"cine/{name}",
                    uid.MRImageStorage,
                    **scanner.pixels(CINE[..., z, time]) | place | fields(z, time),
                )
        return folder / "cine"

    return write


def triggered(z, time):
    return {"TriggerTime": time * (45 + 20 * z), "EchoTime": 1.4}  # Each slice has its own heart rate.


@pytest.mark.parametrize(
    "write",
    [
        nifti,
        nrrd(sitk.JoinSeries),
        nrrd(sitk.Compose),
        dicom(triggered),
        dicom(lambda z, time: {"TemporalPositionIdentifier": time + 9}),
    ],
    ids=["NIfTI", "NRRD", "NRRD with a list axis", "cine", "dynamic"],
)
def test_a_series_is_the_same_however_it_is_stored(write, tmp_path):
    series = read_series(write(tmp_path))
    np.testing.assert_array_equal(series.data, CINE)
    np.testing.assert_allclose(series.affine, AFFINE, atol=1e-4)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (dicom(lambda z, time: triggered(z, time) | {"EchoTime": 2 + time}), "different echoes.*To pick one"),
        (dicom(lambda z, time: triggered(z, time) | {"DiffusionBValue": 500.0 * time}), "diffusion.*To pick one"),
        (dicom(lambda z, time: triggered(z, time) | {"ImageType": ["ORIGINAL", "MPM"[time]]}), "magnitude and phase"),
        (dicom(lambda z, time: {}), "no trigger time"),
        (dicom(triggered, lost=(2, 1)), "another position has only 2"),
        (lambda folder: nifti(folder, CINE * np.int16([1, 0, 1])), "blank in frame 2"),
    ],
)
def test_what_is_no_whole_time_series_is_refused_by_name(write, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_series(write(tmp_path))


def test_labels_may_cover_some_frames_and_are_never_guessed_onto_one(tmp_path):
    series, ids = read_series(nifti(tmp_path)), np.zeros(CINE.shape, np.uint8)
    ids[2:5, 3:6, 1:3, 2] = 4
    some, one = nifti(tmp_path, ids, "some.nii"), nifti(tmp_path, ids[..., 2], "one.nii")
    assert labelled_frames(some, series, None) == [2]
    for path in (some, one):
        np.testing.assert_array_equal(drawn_on(series.frame(2), path, None, 2).data, ids[..., 2])
    with pytest.raises(InputError, match="--atlas-frame"):
        labelled_frames(one, series, None)
    with pytest.raises(InputError, match="has one volume, but .* has 3 frames"):
        read_labels(one, on=series)
