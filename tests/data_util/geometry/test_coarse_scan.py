import nibabel as nib
import numpy as np
import pytest

from data_util.geometry.coarse_scan import CoarseScan, Layout, coarse_spacing, pose
from data_util.geometry.intensity import Scaled
from data_util.geometry.resample import resample_classes
from data_util.geometry.slices import on_own_slices
from tests import phantoms
from tests.support import dice


@pytest.mark.parametrize("degrees", [0, 70, 180])
def test_the_pose_lays_the_atlass_labels_on_the_found_ones(degrees):
    bodies = phantoms.chest(0, degrees=0), phantoms.chest(1, degrees)
    scans = [Scaled(np.float32(image / 1000), affine, False) for image, _, affine in bodies]
    steps = coarse_spacing(scans[0], bodies[0][1])
    coarse_scans = [CoarseScan.of(scan, scans[0], steps) for scan in scans]
    layouts = [Layout.of(one, one.classes(body[1]), 4) for one, body in zip(coarse_scans, bodies, strict=True)]
    laid = resample_classes(bodies[0][1], np.linalg.inv(pose(*layouts, in_plane=True)), bodies[1][1].shape)
    assert dice(laid, bodies[1][1]) > 0.85


def test_a_rotated_coarse_scan_still_leads_to_the_same_voxels():
    image, labels, affine = phantoms.chest(0)
    scan = Scaled(np.float32(image / 1000), affine, False)
    coarse = CoarseScan.of(scan, scan, (2.0, 2.0, 10.0))
    np.testing.assert_array_equal(coarse.rotated(1).classes(labels), np.rot90(coarse.classes(labels), axes=(1, 2)))


def test_blank_margins_do_not_change_a_coarse_scan():
    image, labels, affine = phantoms.chest(0)
    margins = [(3, 50), (0, 41), (2, 0)]
    scan, padded = (Scaled(np.float32(one / 1000), affine, False) for one in (image, np.pad(image, margins)))
    plain, wide = (CoarseScan.of(one, scan, (4.0, 4.0, 10.0)) for one in (scan, padded))
    np.testing.assert_array_equal(wide.image, plain.image)
    np.testing.assert_allclose(wide.matrix - plain.matrix, np.outer([3, 0, 2, 0], [0, 0, 0, 1]), atol=1e-9)
    assert dice(wide.classes(np.pad(labels, margins)), plain.classes(labels)) > 0.98


def test_thick_slices_are_kept_whole_unless_the_pose_tilts_them():
    matrix, spacing = nib.affines.from_matvec(np.diag([1, 1, 1.1]), [0.3, 0, 0.6]), np.array([1, 1, 8])
    np.testing.assert_array_equal(on_own_slices(matrix, (40, 40, 8), 2, spacing)[2], [0, 0, 1, 1])
    matrix[2, 0] = 0.2
    assert on_own_slices(matrix, (40, 40, 8), 2, spacing) is matrix
