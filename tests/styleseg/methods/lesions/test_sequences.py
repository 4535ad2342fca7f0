import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.formats.reading import read_scan
from data_util.geometry.intensity import Scaled, scale
from data_util.geometry.rigid import coregister
from data_util.geometry.space import Space
from styleseg.methods.lesions.sequences import like_atlas, place_patient


@pytest.fixture(scope="module")
def t1(cohort):
    return scale(read_scan(cohort / "imagesTr/demo_00.nii.gz"))


def test_a_flair_on_another_grid_is_registered_to_its_t1(t1):
    to_t1 = nib.affines.from_matvec(Rotation.from_rotvec([0.1, 0, -0.08]).as_matrix() * [0.8, 0.8, 1.3], [-2, 2, -3])
    flair = ndimage.affine_transform(np.where(t1.data > 0, 1.3 - t1.data, 0), to_t1, output_shape=(50, 55, 30), order=1)
    found = coregister(t1, Scaled(np.float32(flair), np.diag([4, 4, 6.5, 1]), True))
    points = np.array([[10, 10, 10], [25, 30, 25]])
    assert np.abs(nib.affines.apply_affine(to_t1 @ found, points) - points).max() < 0.5


def test_a_flat_t1_gets_the_contrast_of_the_atlas(t1):
    flat, tissue = t1.data**0.3, t1.data > 0
    before, after = (np.abs(image - t1.data)[tissue].mean() for image in (flat, like_atlas(flat, t1.data, tissue)))
    assert after < before / 3


def test_the_lesion_keeps_its_side_and_the_last_channel_shows_the_other(t1):
    space, middle = Space.around(t1, t1.data > 0, (), 10**6, 4, n4=False), ndimage.center_of_mass(t1.data > 0)
    ball = np.linalg.norm(np.indices(t1.data.shape).T - middle - [7, 0, 0], axis=-1).T < 4
    off_centre = (np.pad(image, [(9, 0), (0, 0), (0, 0)]) for image in (t1.data, t1.data + 3 * np.float32(ball)))
    placed, _ = place_patient(space, *(read_scan(nib.Nifti1Image(x, t1.affine)) for x in off_centre), mirror=True)
    for channel, side in ((1, 7), (2, -7)):
        found = ndimage.center_of_mass(placed.image[..., channel] > 1.3)
        np.testing.assert_allclose(nib.affines.apply_affine(space.matrix, found) - middle, [side, 0, 0], atol=1.5)
