import nibabel as nib
import nrrd as pynrrd
import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import uid

from data_util.datasets.discover import find_scans
from data_util.errors import InputError, noted
from data_util.formats.label_maps import drawn_on, labelled_frames, read_labels
from data_util.formats.options import as_one_option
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


def a_series_a_slice(place):
    """As Siemens exports a cine, beside a single slice through the long axis."""

    def write(folder):
        for z, time in np.ndindex(6, 3):
            affine = AFFINE if z < 5 else AFFINE[:, [2, 1, 0, 3]]
            fields = {key: value for part in scanner.geometry(affine, z) for key, value in part.items()}
            fields |= scanner.pixels(CINE[..., z % 5, time]) | triggered(z, time) | {"SeriesDescription": f"cine_b{z}"}
            scanner.save(folder / place(z) / f"{z}_{time}.dcm", uid.MRImageStorage, z + 7, **fields)
        with noted(quiet=True):
            (case,) = find_scans([folder / "exam"])
        return case.image

    return write


def a_file_a_time_point(folder):
    for time in range(3):
        scanner.enhanced(folder / f"exam/{2 - time}.dcm", CINE[..., time], AFFINE, AcquisitionNumber=time)
    scanner.enhanced(folder / "exam/other.dcm", CINE[..., 0], AFFINE, 2)
    return find_scans([folder / "exam"])[0].image


def nrrd_with_a_time_axis(folder):
    header = {"space": "RAS", "space origin": AFFINE[:3, 3], "kinds": [*["domain"] * 3, "time"]}
    pynrrd.write(str(folder / "a.seq.nrrd"), CINE, header | {"space directions": [*AFFINE[:3, :3].T, [np.nan] * 3]})
    assert find_scans([folder])[0].name == "a"
    return folder / "a.seq.nrrd"


def beside(name, text):
    def write(folder):
        (folder / name).write_text(text)
        return nifti(folder)

    return write


def weighted_nrrd(folder):
    pynrrd.write(
        str(folder / "a.nrrd"),
        CINE,
        {
            "space": "RAS",
            "kinds": [*["domain"] * 3, "list"],
            "modality": "DWMRI",
            "space directions": [*np.eye(3), [np.nan] * 3],
        },
    )
    return folder / "a.nrrd"


def triggered(z, time):
    return {"TriggerTime": time * (45 + 20 * z), "EchoTime": 1.4}  # Each slice has its own heart rate.


@pytest.mark.parametrize(
    "write",
    [
        nifti,
        nrrd(sitk.JoinSeries),
        nrrd(sitk.Compose),
        dicom(triggered),
        dicom(lambda z, time: {"TemporalPositionIdentifier": time + 9, "TriggerTime": (301, 298, 305)[(z + time) % 3]}),
        dicom(lambda z, time: {"AcquisitionNumber": time + 9}),
        dicom(lambda z, time: {"FrameReferenceTime": 5000.0 * time}),
        dicom(lambda z, time: {"ContentTime": ("095959.5", "1000", "100001")[time]}),
        dicom(
            lambda z, time: {
                "AcquisitionDate": f"2020010{1 + (time > 0)}",
                "AcquisitionTime": ("2359", "0001", "0003")[time],
            }
        ),
        a_series_a_slice(lambda z: "exam"),
        a_series_a_slice(lambda z: f"exam/{z + 7}_sax"),
        a_file_a_time_point,
        nrrd_with_a_time_axis,
    ],
)
def test_a_series_is_the_same_however_it_is_stored(write, tmp_path, caplog):
    series = read_series(write(tmp_path))
    assert not caplog.messages
    np.testing.assert_array_equal(series.data, CINE)
    np.testing.assert_allclose(series.affine, AFFINE, atol=1e-4)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (dicom(lambda z, time: {}), "no trigger time"),
        (dicom(triggered, lost=(2, 1)), "another position has only 2"),
        (lambda folder: nifti(folder, CINE * np.int16([1, 0, 1])), "blank in frame 2"),
    ],
)
def test_what_is_no_whole_time_series_is_refused_by_name(write, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_series(write(tmp_path))


@pytest.mark.parametrize(
    ("write", "kind"),
    [
        (dicom(lambda z, time: triggered(z, time) | {"EchoTime": (2, 9, 10)[time]}), "echoes"),
        (dicom(lambda z, time: triggered(z, time) | {"DiffusionBValue": 500.0 * time}), "diffusion"),
        (dicom(lambda z, time: {"AcquisitionNumber": time, "ImageType": ["ORIGINAL", "DIFFUSION"]}), "diffusion"),
        (dicom(lambda z, time: triggered(z, time) | {"InversionTime": 900 * time + 100}), "inversion times"),
        (dicom(lambda z, time: triggered(z, time) | {"ImageType": ["ORIGINAL", "MPR"[time]]}), "kinds.*phase"),
        (beside("a.bval", "0 1000 1000"), "diffusion"),
        (beside("a.json", '{"EchoTime": [0.01, 0.02, 0.03]}'), "echoes"),
        (lambda folder: nifti(folder, name="sub-1_MEGRE.nii.gz"), "echoes"),
        (lambda folder: nifti(folder, CINE - np.int16([0, 0, 450])), "kinds.*phase"),
        (weighted_nrrd, "diffusion"),
    ],
)
def test_other_volumes_than_times_are_refused_by_name_and_one_can_be_picked(write, kind, tmp_path):
    path = write(tmp_path)
    with pytest.raises(InputError, match=f"different {kind}.*--volume 1"):
        read_series(path)
    np.testing.assert_array_equal(read_series(path, as_one_option(None, volume=2)).data, CINE[..., 1])
    with pytest.raises(InputError, match="from 1 to 3"):
        read_series(path, as_one_option(None, volume=4))


@pytest.mark.parametrize("channels", [[0, 1, 2, 3], [1, 2, 3], [1, 2, 3, 0]], ids=str)
@pytest.mark.parametrize("shape", [(7, 9, 5, -1), (7, 9, 5, 1, -1)], ids=["4D", "vectors"])
def test_one_hot_channels_become_ids(channels, shape, tmp_path):
    ids = np.zeros((7, 9, 5), np.uint8)
    ids[1:3, 2:5, 1:3], ids[4:6, 2:7, 2:4] = 1, 3
    nib.save(nib.Nifti1Image(np.uint8(ids[..., None] == channels).reshape(shape), AFFINE), path := tmp_path / "seg.nii")
    for scan in (None, read_series(nifti(tmp_path, CINE[..., 0]))):
        np.testing.assert_array_equal(read_labels(path, on=scan).data, ids)


def test_a_mask_that_moves_through_a_series_is_not_one_hot_and_overlapping_channels_are_refused(tmp_path):
    masks = np.zeros(CINE.shape, np.uint8)
    masks[1, 1, 1, 0] = masks[3, 3, 3, 1] = 1
    np.testing.assert_array_equal(
        read_labels(nifti(tmp_path, masks, "m.nii"), on=read_series(nifti(tmp_path))).data, masks
    )
    masks[1, 1, 1, 1] = 1
    with pytest.raises(InputError, match="channels that overlap"):
        read_labels(nifti(tmp_path, masks, "m.nii"), on=read_series(nifti(tmp_path, CINE[..., 0])))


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
