import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from data_util.formats import writing
from data_util.formats.reading import read_scan
from tests.support import read_labelled, smooth_noise

DATA = (1000 + 200 * smooth_noise((11, 14, 9))).astype(np.int16)
IDS = np.uint8(DATA > 1000)
TRUE = np.diag([1.5, 1.5, 10, 1])
SHIFTED = nib.affines.from_matvec(TRUE[:3, :3], [3, -6, 10])
TILTED = nib.affines.from_matvec([[1.5, 0, 0], [0, 1.5, 3], [0, 0, 10]])


def save(path, sform, code, qform=None, pixdim=(1.5, 1.5, 10)):
    image = nib.Nifti1Image(DATA, None)
    image.set_qform(qform, int(qform is not None))
    image.set_sform(sform, code)
    image.header["pixdim"][1:4] = pixdim
    nib.save(image, path)
    return path


@pytest.mark.parametrize(
    "header, taken, option, other",
    [
        ((np.eye(4), 2), [1.5, 1.5, 10], "sform", [1, 1, 1]),
        ((TRUE @ np.diag([1.1, 1.1, 1.15, 1]), 4, TRUE), [1.5, 1.5, 10], "sform", [1.65, 1.65, 11.5]),
        ((TRUE, 1, None, (1, 1, 1)), [1.5, 1.5, 10], "pixdim", [1, 1, 1]),
    ],
    ids=["as in ACDC", "scaled to a template", "pixdim never set"],
)
def test_where_sizes_disagree_the_true_one_is_taken_and_announced(header, taken, option, other, tmp_path, caplog):
    path = save(tmp_path / "a.nii", *header)
    np.testing.assert_allclose(read_scan(path, option).spacing, other, rtol=1e-5)
    assert not caplog.text
    np.testing.assert_allclose(read_scan(path).spacing, taken, rtol=1e-5)
    assert f"--orientation {option}" in caplog.text


def test_a_tilted_sform_is_no_disagreement(tmp_path, caplog):
    np.testing.assert_allclose(read_scan(save(tmp_path / "a.nii", TILTED, 1, TRUE)).affine, TILTED)
    assert not caplog.text


def analyze(path):
    nib.save(nib.AnalyzeImage(DATA, TRUE), path.with_suffix(".hdr"))
    return path.with_suffix(".hdr")


DOUBTFUL = {
    "aligned": lambda path: save(path, SHIFTED, 2, TRUE),
    "template": lambda path: save(path, SHIFTED @ np.diag([1.1, 1.1, 1.1, 1]), 4, TRUE),
    "mirrored": lambda path: save(path, nib.affines.from_matvec(np.diag([-1.5, 1.5, 10]), [15, 0, 0]), 2, TRUE),
    "no codes": lambda path: save(path, None, 0),
    "tilted": lambda path: save(path, TILTED, 1, TRUE),
    "analyze": analyze,
}


@pytest.mark.parametrize("header", DOUBTFUL)
@pytest.mark.parametrize("ending", ["nii.gz", "nrrd"])
def test_labels_drawn_in_an_itk_viewer_fit_their_scan(header, ending, tmp_path):
    path, drawn = DOUBTFUL[header](tmp_path / "a.nii"), sitk.GetImageFromArray(IDS.T)
    drawn.CopyInformation(sitk.ReadImage(path))
    sitk.WriteImage(drawn, tmp_path / f"labels.{ending}")
    scan, labels = read_labelled(path, tmp_path / f"labels.{ending}")
    np.testing.assert_array_equal(labels.data, scan.data > 1000)


@pytest.mark.parametrize("header", DOUBTFUL)
def test_itk_applies_a_saved_warp_as_we_mean_it(header, tmp_path):
    paths = DOUBTFUL[header](tmp_path / "scan.nii"), DOUBTFUL["aligned"](tmp_path / "atlas.nii")
    scan, atlas = map(read_scan, paths)
    positions = np.float32(np.indices(DATA.shape)[:, ::-1])
    nib.save(writing.displacement_image(scan, positions, atlas.itk_affine), tmp_path / "warp.nii")
    field = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / "warp.nii", sitk.sitkVectorFloat64))
    warped = sitk.Resample(sitk.ReadImage(paths[1]), sitk.ReadImage(paths[0]), field, sitk.sitkNearestNeighbor)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(warped).T, scan.stored(atlas.data[::-1]))


def test_a_decathlon_task_of_four_axes_gives_its_first_channel(tmp_path, caplog):
    (tmp_path / "imagesTr").mkdir()
    nib.save(nib.Nifti1Image(np.stack([DATA, -DATA], -1), TRUE), tmp_path / "imagesTr/a.nii.gz")
    (tmp_path / "dataset.json").write_text(json.dumps({"modality": {"0": "T2", "1": "ADC"}}))
    np.testing.assert_array_equal(read_scan(tmp_path / "imagesTr/a.nii.gz").data, DATA)
    assert "the first, T2" in caplog.text


@pytest.mark.parametrize("name", ["tiny.mnc", "small.mnc"])
def test_minc_1_and_2_are_read(name):
    path = Path(nib.__file__).parent / "tests/data" / name
    theirs = nib.as_closest_canonical(nib.Nifti1Image(nib.load(path).get_fdata(), nib.load(path).affine))
    np.testing.assert_allclose(read_scan(path).data, theirs.get_fdata())
    np.testing.assert_allclose(read_scan(path).affine, theirs.affine)


def test_a_public_atlas_on_another_grid_is_placed_by_its_sform_and_not_by_a_stale_qform(tmp_path):
    """MRIcron's Harvard-Oxford atlas has such a header."""
    ids = np.zeros((12, 14, 12), np.uint8)
    ids[4:8, 5:9, 4:7] = 1
    nib.save(
        nib.Nifti1Image(np.float32(ids[1:, 1:, 1:]), nib.affines.from_matvec(np.eye(3), (-5, -6, -5))),
        tmp_path / "a.nii",
    )
    labels = nib.Nifti1Image(ids, nib.affines.from_matvec(np.eye(3), (-6, -7, -6)))
    labels.set_qform(nib.affines.from_matvec(np.eye(3), (-6, -9, -7)), "aligned", update_affine=False)
    nib.save(labels, tmp_path / "labels.nii")
    assert np.array_equal(read_labelled(tmp_path / "a.nii", tmp_path / "labels.nii")[1].data, ids[1:, 1:, 1:])
