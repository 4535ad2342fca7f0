"""The scans are changed copies of one brain, so the right pose and the right appearance are known."""

from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from data_util.geometry.appearance import in_appearance_of, typical_of
from data_util.geometry.intensity import scale
from data_util.geometry.mismatch import Mismatch, measure
from data_util.geometry.space import Preprocessing, Space
from data_util.geometry.starts import RIGHT_ANGLES
from data_util.volume import Volume
from tests import phantoms
from tests.support import read_labelled

PAD = 6


@pytest.fixture(scope="module")
def brain(cohort):
    scan, labels = read_labelled(cohort / "imagesTr/demo_00.nii.gz", cohort / "labelsTr/demo_00.nii.gz")
    atlas, classes = scale(scan), np.searchsorted(np.unique(labels.data), labels.data).astype(np.uint8)
    return replace(atlas, data=np.pad(atlas.data, PAD)), np.pad(classes, PAD)


def posed(scan, linear):
    """Its header lies, and its voxels stay. So the right matrix from the atlas's voxels is the identity."""
    return replace(scan, affine=from_matvec(linear) @ scan.affine)


def error(matrix, classes):
    """In voxels."""
    voxels = np.argwhere(classes)[::20]
    return np.linalg.norm(apply_affine(matrix, voxels) - voxels, axis=1).mean()


def inverted(scan):
    return replace(scan, data=np.float32(np.where(scan.data > 0, np.maximum(1.1 - scan.data, 0.05), 0)))


def peaked(scan):
    """As in a FLAIR, the middle intensities become the brightest."""
    curve = np.interp(scan.data, [0, 0.3, 0.65, 1], [0.1, 0.15, 0.95, 0.35])
    return replace(scan, data=np.float32(curve * (scan.data > 0)))


def with_skull(scan):
    return replace(scan, data=phantoms.with_skull(scan.data))


def test_no_start_is_a_mirror_image_and_none_is_missing():
    assert len({one.astype(int).tobytes() for one in RIGHT_ANGLES}) == 24
    np.testing.assert_allclose(np.linalg.det(RIGHT_ANGLES), 1)


@pytest.mark.parametrize(
    "rotation, size", [(0, 0.7), (0, 1.4), *((index, 1) for index in range(1, 24, 2)), (8, 0.7), (22, 1.4)]
)
def test_alignment_finds_any_right_angle_and_size(brain, rotation, size):
    atlas, classes = brain
    how = Preprocessing(search=True, tolerance=0.05, free_size=True)
    as_read = Volume.from_stored(atlas.data, posed(atlas, size * RIGHT_ANGLES[rotation]).affine, "")
    scan = replace(atlas, data=as_read.data, affine=as_read.affine)
    found = Space.around(atlas, classes, (), 10**6, 4, False, how).align(scan)
    assert error(as_read.to_stored @ found.matrix, classes) < 0.4 and found.is_rotated == bool(rotation)


@pytest.mark.parametrize(
    "change, linear, expected",
    [
        (lambda scan: replace(scan, data=scan.data**1.5), np.eye(3), Mismatch()),
        (inverted, np.eye(3), Mismatch(contrast=True, reorders=True)),
        (inverted, 0.75 * RIGHT_ANGLES[13], Mismatch(contrast=True, reorders=True, size=0.75, rotation=13)),
    ],
)
def test_a_mismatch_is_measured_and_the_scan_is_still_aligned(brain, change, linear, expected):
    atlas, classes = brain
    mismatch, (found,) = measure(atlas, classes, [posed(change(atlas), linear)])
    assert replace(mismatch, size=round(mismatch.size * 20) / 20) == expected
    assert error(found.matrix, classes) < 0.5


def test_a_skull_is_noticed_on_either_side(brain):
    atlas, classes = brain
    for ours, theirs, cause in (
        (atlas, with_skull(atlas), "that the atlas lacks"),
        (with_skull(atlas), atlas, "shows"),
    ):
        mismatch, (found,) = measure(ours, classes, [theirs], rotates=False)
        assert len(mismatch.causes) == 1 and mismatch.causes[0].endswith(cause) and error(found.matrix, classes) < 1


@pytest.mark.parametrize("change", [inverted, peaked])
def test_the_atlas_takes_the_scans_contrast_and_keeps_its_background(brain, change):
    atlas, classes = brain
    true, slightly_off = change(atlas), from_matvec(np.eye(3), [0.5, -0.4, 0.3])
    made = in_appearance_of(atlas, classes, [true], [slightly_off], Mismatch(contrast=True, reorders=True))
    inside = ndimage.binary_erosion(classes > 0)
    assert (
        np.corrcoef(made[inside], true.data[inside])[0, 1] > 0.9 and not made[(atlas.data == 0) & (classes == 0)].any()
    )


def test_the_atlas_gains_the_scans_skull_or_loses_its_own(brain):
    atlas, classes = brain
    head = with_skull(atlas)
    scalp, labelled = (atlas.data == 0) & (head.data > 0.5), classes > 0
    gained = in_appearance_of(atlas, classes, [head], [np.eye(4)], Mismatch(coverage=2))
    lost = in_appearance_of(head, classes, [atlas], [np.eye(4)], Mismatch(coverage=0.5))
    assert np.mean(gained[scalp] > 0.5) > 0.9 and np.mean(lost[scalp] > 0) < 0.02
    for made in (gained, lost):
        assert np.corrcoef(made[labelled], atlas.data[labelled])[0, 1] > 0.95


def test_a_structures_intensity_is_found_though_most_of_its_voxels_missed_it():
    rng = np.random.default_rng(0)
    around = rng.normal(0.3, 0.05, 5000)
    inside = np.concatenate([rng.normal(0.9, 0.05, 400), rng.normal(0.3, 0.05, 600)])
    assert typical_of(inside, around) == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("degrees", [0, 70, 200])
def test_matching_finds_an_organ_anywhere_and_at_any_angle_in_its_plane(degrees):
    (image, labels, affine), (other, true, _) = phantoms.chest(0, degrees=0), phantoms.chest(3, degrees)
    atlas, scan = (scale(Volume.from_stored(one, affine, "")) for one in (image, other))
    how = Preprocessing(
        slice_axis=2, search=True, in_a_body=True, matches=True, coarse_spacing=(3, 3, 10), tolerance=0.05
    )
    found = Space.around(atlas, labels, (), 10**6, 4, False, how).align(scan)
    for id_ in (2, 3):
        ours, theirs = (np.argwhere(one == id_).mean(axis=0) for one in (labels, true))
        assert np.linalg.norm(apply_affine(found.matrix, ours) - theirs) < 4
