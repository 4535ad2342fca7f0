import nibabel as nib
import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from data_util.volume import Segment, Volume
from styleseg.results.extras import writers
from tests.support import smooth_noise

RADIUS = np.linalg.norm(np.indices((25, 31, 9)).T - (12, 15, 4), axis=-1).T
SHAPES = {
    "ball at the edge": RADIUS < 7,
    "thin shell": np.abs(RADIUS - 9) < 0.6,
    "crumbs": smooth_noise(RADIUS.shape, sigma=0.6) > 0.5,
}


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("handedness", [1, -1])
def test_a_surface_is_closed_and_has_the_volume_and_the_place_of_its_voxels(name, handedness, tmp_path):
    linear = Rotation.from_euler("xy", (20, 35), degrees=True).as_matrix() * (handedness * 0.8, 1.1, 4)
    affine, mask = nib.affines.from_matvec(linear, (-70, 12, 300)), SHAPES[name]
    scan = Volume(mask, affine, None, None, "")
    write, as_stl, _ = writers(
        "meshes", tmp_path / "a.csv", scan, mask.astype(int), [Segment(1, "a", (1, 2, 3))]
    ).values()
    write(tmp_path / "a.ply")
    assert b"comment SPACE=RAS\n" in (tmp_path / "a.ply").read_bytes().partition(b"end_header")[0]
    read = trimesh.load(tmp_path / "a.ply", process=False)
    assert (read.visual.vertex_colors[:, :3] == (1, 2, 3)).all()
    as_stl(tmp_path / "a.stl")
    assert trimesh.load(tmp_path / "a.stl").volume == pytest.approx(read.volume, rel=1e-3)
    assert read.is_watertight and read.is_winding_consistent
    assert read.volume == pytest.approx(mask.sum() * 0.8 * 1.1 * 4, rel=0.005)
    np.testing.assert_allclose(read.center_mass, nib.affines.apply_affine(affine, np.argwhere(mask).mean(0)), atol=0.5)
