import itertools
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.geometry.align import WELL_ALIGNED, Aligner
from data_util.geometry.descent import TOLERANCE, Template
from data_util.geometry.intensity import Scaled, correct_bias, is_ct, scale
from data_util.geometry.resample import classes_at, resample, resample_classes
from data_util.geometry.space import Preprocessing, Space
from data_util.geometry.symmetry import Pairs, left_right_pairs
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from tests.support import dice, read_labelled, smooth_noise, voxels


@pytest.fixture(scope="module")
def atlas(cohort):
    scan, labels = read_labelled(cohort / "imagesTr/demo_00.nii.gz", cohort / "labelsTr/demo_00.nii.gz")
    table = LabelTable.of(set(np.unique(labels.data).tolist()), {}, Merge())
    classes = table.to_classes(labels.data)
    return scan, classes, table, Space.around(scale(scan), classes > 0, (), 10**6, 4, n4=False)


def test_labels_survive_the_round_trip_in_all_48_orientations(atlas, cohort):
    _, classes, table, space = atlas
    image, labels = (nib.load(cohort / f"{kind}Tr/demo_00.nii.gz") for kind in ("images", "labels"))
    for axes, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        order = list(zip(axes, signs, strict=True))
        scan, stored = read_scan(image.as_reoriented(order)), labels.as_reoriented(order)
        matrix = space.place(scale(scan)).matrix
        working = space.classes(table.to_classes(read_labels(stored).data), matrix)
        np.testing.assert_array_equal(working, space.classes(classes, space.matrix))
        back = scan.as_image(table.to_ids(resample_classes(working, np.linalg.inv(matrix), scan.data.shape)))
        np.testing.assert_array_equal(voxels(back), voxels(stored))
        np.testing.assert_allclose(back.affine, stored.affine)


@pytest.mark.parametrize("degrees", [(4, -6, 3), (35, 0, 10), (0, 25, -25)])
@pytest.mark.parametrize("tolerance", [None, TOLERANCE])
def test_alignment_recovers_a_known_transform(atlas, degrees, tolerance):
    space = replace(atlas[3], preprocessing=Preprocessing(tolerance=tolerance))
    linear = Rotation.from_rotvec(degrees, degrees=True).as_matrix() * [1.08, 0.95, 1.0]
    to_atlas = nib.affines.from_matvec(linear, np.array(space.atlas.data.shape) / 2 - linear @ [25, 27, 24])
    moved = ndimage.affine_transform(space.atlas.data, to_atlas, output_shape=(52, 55, 50), order=1)
    found = space.place(Scaled(moved, np.diag([5.0, 5, 5, 1]), True)).matrix
    points = np.array(space.shape) * np.array([[0.25, 0.25, 0.25], [0.75, 0.7, 0.6]])
    errors = nib.affines.apply_affine(to_atlas @ found, points) - nib.affines.apply_affine(space.matrix, points)
    assert np.abs(errors).max() < 0.25


def test_a_rotation_does_not_win_by_finding_a_body_on_the_other_side_of_the_view():
    x, y, z = np.indices((32, 96, 32)) - np.array([15.5, 71.5, 15.5])[:, None, None, None]
    body = np.exp(-((x / 11) ** 2 + (y / 8) ** 2 + (z / 6) ** 2)) * (1 + 0.1 * smooth_noise(x.shape, sigma=2))
    atlas, scan = (Scaled(np.float32(one), np.eye(4), False) for one in (body, np.roll(body, -48, axis=1)))
    found = Aligner(Template(atlas, np.array([[0, 52, 0], [31, 91, 31]])), WELL_ALIGNED)(scan)
    assert not found.is_rotated
    np.testing.assert_allclose(nib.affines.apply_affine(found.matrix, [20, 75, 12]), [20, 27, 12], atol=0.5)


def test_alignment_is_as_good_as_simpleitks(atlas, cohort):
    _, classes, table, space = atlas
    scan, truth = read_labelled(cohort / "imagesTr/demo_01.nii.gz", cohort / "labelsTr/demo_01.nii.gz")
    ours = resample_classes(
        space.classes(classes, space.matrix), np.linalg.inv(space.place(scale(scan)).matrix), scan.data.shape
    )
    fixed, moving = (sitk.GetImageFromArray(x) for x in (scale(scan).data, space.atlas.data))
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetOptimizerAsRegularStepGradientDescent(1, 1e-3, 200, gradientMagnitudeTolerance=1e-9)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetInitialTransform(sitk.CenteredTransformInitializer(fixed, moving, sitk.AffineTransform(3)))
    theirs = sitk.Resample(sitk.GetImageFromArray(classes), fixed, method.Execute(fixed, moving), sitk.sitkLabelLinear)
    true = table.to_classes(truth.data)
    assert dice(ours, true) > dice(sitk.GetArrayFromImage(theirs), true) - 0.02


def test_resampling_equals_scipy_and_the_vote_equals_resampled_probabilities():
    share = 1 / (1 + np.exp(-2 * smooth_noise((15, 18, 13))))
    matrix = nib.affines.from_matvec(Rotation.from_rotvec([0.1, 0.2, -0.1]).as_matrix() * 0.5, [3, 4, 4])
    expected = ndimage.affine_transform(share, matrix, output_shape=(13, 14, 11), order=1)
    np.testing.assert_allclose(resample(share, matrix, expected.shape), expected, atol=1e-5)
    classes = np.uint8(share > 0.5)
    np.testing.assert_array_equal(
        resample_classes(classes, matrix, expected.shape, np.abs(2 * share - 1)), expected > 0.5
    )
    points = np.moveaxis(nib.affines.apply_affine(matrix, np.moveaxis(np.indices(expected.shape), 0, -1)), -1, 0)
    np.testing.assert_array_equal(classes_at(classes, points), resample_classes(classes, matrix, expected.shape))


def test_left_and_right_are_paired_by_shape_and_one_side_alone_is_not(atlas):
    _, classes, _, space = atlas
    assert left_right_pairs(space, classes, 7) == Pairs((0, 4, 5, 6, 1, 2, 3), lone=())
    assert left_right_pairs(space, np.where(classes <= 3, classes, 0), 4) is None


def test_a_single_structure_on_the_midline_is_mirrored_even_if_it_is_a_little_lopsided(atlas):
    _, classes, _, space = atlas
    offsets = np.indices(classes.shape).T - (np.array(classes.shape) - 1) / 2
    lopsided, one_sided = (np.uint8(np.linalg.norm(offsets - [by, 0, 0], axis=-1).T < 10) for by in (1, 4))
    assert left_right_pairs(space, lopsided, 2) == Pairs((0, 1), lone=())
    assert left_right_pairs(space, one_sided, 2) is None


def test_n4_removes_most_of_a_planted_bias(atlas):
    image = atlas[3].atlas.data
    biased = image * np.linspace(0.6, 1.2, image.shape[1], dtype=np.float32)[:, None]
    before, after = (
        np.std(np.log(x[image > 0.3] / correct_bias(image)[image > 0.3])) for x in (biased, correct_bias(biased))
    )
    assert after < before / 2


def test_ct_is_told_from_mr(atlas):
    scan = atlas[0]
    assert not is_ct(scan)
    assert is_ct(read_scan(nib.Nifti1Image(np.where(scan.data > 0, scan.data / 10, -1000), scan.affine)))


def test_most_structures_with_an_opposite_are_enough_and_the_rest_are_lone(atlas):
    _, classes, _, space = atlas
    with_a_spot = classes.copy()
    with_a_spot[9:12, 18:21, 18:21] = 7
    assert left_right_pairs(space, with_a_spot, 8) == Pairs((0, 4, 5, 6, 1, 2, 3, 7), lone=(7,))


def test_alignment_searches_the_right_angles(atlas):
    _, classes, _, space = atlas
    turned = Scaled(np.rot90(space.atlas.data).copy(), space.atlas.affine, True)
    placed = replace(space, preprocessing=Preprocessing(search=True)).place(turned)
    assert dice(space.classes(np.rot90(classes), placed.matrix), space.classes(classes, space.matrix)) > 0.98


def test_organs_that_slide_down_their_body_stay_in_the_box():
    body = Scaled(np.ones((80, 80, 60), np.float32), np.diag([2.0, 2, 8, 1]), False)
    organs = np.zeros(body.data.shape, np.uint8)
    organs[20:60, 20:60, 20:40] = 1
    space = Space.around(body, organs, (), 10**6, 4, False, Preprocessing(slice_axis=2, in_a_body=True))
    assert space.classes(np.roll(organs, -5, axis=2), space.matrix).sum() == space.classes(organs, space.matrix).sum()


def test_a_body_is_aligned_by_its_anatomy_and_not_by_the_glow_of_its_coil():
    anatomy = 0.3 + 0.15 * np.tanh(smooth_noise((48, 48, 48), sigma=3.5))
    along = np.arange(48)[None, :, None]
    atlas, scan = (
        Scaled(np.float32(anatomy * (0.5 + 2 * np.exp(-(((along - coil) / 12) ** 2)))), np.diag([4.0, 4, 4, 1]), False)
        for coil in (16, 32)
    )
    space = Space.around(
        atlas, np.pad(np.ones((32, 32, 32), np.uint8), 8), (), 10**6, 4, False, Preprocessing(in_a_body=True)
    )
    middle = np.array(space.shape) / 2
    found, true = (nib.affines.apply_affine(matrix, middle) for matrix in (space.place(scan).matrix, space.matrix))
    assert np.abs(found - true).max() < 3  # Following the glow would cost 14 voxels.
