import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from data_util.datasets.subjects import subject_and_session
from data_util.errors import InputError
from data_util.formats.label_maps import read_labels
from data_util.formats.reading import read_scan
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from styleseg.results.maps import measured_on
from styleseg.results.measurements import Measures, measured
from tests.support import smooth_noise

TABLE = LabelTable.of({3, 300, 301}, {}, Merge())


def oblique(path, data, degrees, spacing, slope=1):
    linear = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * spacing
    image = nib.Nifti1Image(
        data.astype(np.int16), nib.affines.from_matvec(linear, (9, 5, -7) - linear @ data.shape / 2)
    )
    image.header.set_slope_inter(slope, -20 * (slope != 1))
    nib.save(image, path)
    return sitk.ReadImage(path)


def assert_as_libraries_have_it(rows, image, labels):
    shapes = sitk.LabelShapeStatisticsImageFilter()
    shapes.Execute(labels)
    values, ids = sitk.GetArrayFromImage(image).astype(float), sitk.GetArrayFromImage(labels)
    for row in rows[:2]:
        id_, own = row["id"], values[ids == row["id"]]
        pieces = sitk.GetArrayFromImage(sitk.ConnectedComponent(labels == id_, True)).max()
        expected = [
            shapes.GetPhysicalSize(id_),
            *np.multiply(shapes.GetCentroid(id_), (-1, -1, 1)),
            shapes.GetPerimeter(id_),
        ]
        expected += [pieces, ndimage.mean(values, ids, id_), own.std(ddof=1), ndimage.median(values, ids, id_)]
        expected += [*np.percentile(own, [0, 5, 25, 75, 95, 100])]
        assert pieces > 1 and [row[key] for key in Measures._fields] == pytest.approx(expected, rel=1e-4, abs=1e-4)
    assert rows[2]["volume_mm3"] == rows[2]["components"] == 0 and np.isnan(rows[2]["mean"])


def test_each_statistic_equals_simpleitks_or_scipys_on_the_scan_and_on_another_map(tmp_path):
    noise, geometry = smooth_noise((23, 31, 13)), ((70, -20, 15), (-0.8, 1.3, 3.1))
    image = oblique(tmp_path / "a.nii", 200 * smooth_noise(noise.shape, 1), *geometry, slope=0.37)
    labels = oblique(tmp_path / "ids.nii", np.select([noise > 1, noise < -1], [3, 300]), *geometry)
    scan, classes = read_scan(tmp_path / "a.nii"), TABLE.to_classes(read_labels(tmp_path / "ids.nii").data)
    assert_as_libraries_have_it(measured(scan, classes, TABLE, {}), image, labels)

    pet = oblique(tmp_path / "pet.nii", 200 * smooth_noise((41, 37, 33), 2), (5, 10, 0), (1.7, 1.9, 2.3), slope=2.5)
    rows = measured_on(str(tmp_path / "pet.nii"), scan, classes, TABLE, {}, None)
    assert_as_libraries_have_it(rows, pet, sitk.Resample(labels, pet, interpolator=sitk.sitkNearestNeighbor))

    nib.save(nib.Nifti1Image(noise, nib.affines.from_matvec(np.eye(3), (500, 0, 0))), tmp_path / "far.nii")
    with pytest.raises(InputError, match="far.nii lies outside the labels"):
        measured_on(str(tmp_path / "far.nii"), scan, classes, TABLE, {}, None)


@pytest.mark.parametrize(
    ("path", "whose"),
    [
        ("sub-01/ses-pre/anat/sub-01_ses-pre_T1w.nii", ("01", "pre")),
        ("sub-x2/T1.nii", ("x2", "")),
        ("OASIS_OAS1_0007_MR2/aligned_norm.nii.gz", ("OAS1_0007", "MR2")),
        ("sub-cortical/pet/p0_pet.nii", ("", "")),
        ("sub-cortical/p0.nii", ("", "")),
        ("sub-anna/anat/T1w.nii", ("anna", "")),
        ("club-1/ses-1.nii", ("", "")),
    ],
)
def test_subjects_and_sessions_come_from_the_layout(tmp_path, path, whose):
    assert subject_and_session(tmp_path / path) == whose
