import nibabel as nib
import numpy as np

import styleseg
from styleseg.run.folder import Run
from tests.support import SMALL, cli, dice, table, voxels


def write_patient(source, folder, centre):
    """A demo scan with a ball that is dark on T1 and bright on a FLAIR of inverted contrast."""
    image = nib.load(source)
    t1 = image.get_fdata() / image.get_fdata().max()
    ball = np.linalg.norm(np.indices(t1.shape).T - centre, axis=-1).T < 5
    arrays = {
        "t1": np.where(ball, 0.5 * t1, t1),
        "flair": np.where(ball, 1.3, (t1 > 0) * (0.9 - 0.5 * t1)),
        "seg": 2 * ball,
    }
    folder.mkdir(parents=True)
    for name, array in arrays.items():
        nib.save(nib.Nifti1Image(np.float32(array), image.affine), folder / f"{folder.name}_{name}.nii.gz")
    return [folder / f"{folder.name}_{name}.nii.gz" for name in arrays]


def test_anatomy_from_one_label_and_lesions_from_two_patients(run, cohort, tmp_path):
    for index, centre in ((1, (12, 15, 20)), (2, (22, 25, 20))):
        write_patient(cohort / f"imagesTr/demo_0{index}.nii.gz", tmp_path / f"patients/p{index}", centre)
    settings = SMALL | {"seg_steps": 150, "meta_steps": 2, "meta_patch": 8, "adapt_steps": 2}
    folder = styleseg.train(
        method="anatomy-lesion", anatomy_from=run, lesions="patients", lesion_id=99, out="joint", **settings
    )
    first, second = (
        write_patient(cohort / f"imagesTs/demo_0{i}.nii.gz", tmp_path / f"new/n{i}", (13, 24, 19)) for i in (4, 5)
    )
    assert cli("pack", "--run", folder) == 0
    model = styleseg.load("joint.styleseg")
    result = voxels(model.predict(first[0], flair=first[1]))
    lesion = voxels(first[2]) > 0
    assert dice(result == 99, lesion) > 0.7
    assert dice(result[~lesion], voxels(cohort / "labelsTs/demo_04.nii.gz")[~lesion]) > 0.5
    segmentation = model._predictor.segmentation
    assert not np.array_equal(segmentation.copy.t1.head.kernel, segmentation.models[0].t1.head.kernel)
    model.predict(second[0], flair=second[1])
    np.testing.assert_array_equal(voxels(model.predict(first[0], flair=first[1])), result)
    second[1].unlink()
    assert cli("predict", "new", "--run", folder, "--out", "out") == 1
    packed, result = result, voxels(tmp_path / "out/n4.nii.gz")
    assert dice(packed, result) > 0.99
    assert float(table(tmp_path / "out/volumes.csv")[0]["Lesion"]) == 125 * (result == 99).sum()
    assert float(table(tmp_path / "out/qc.csv")[0]["lesion_certainty"]) > 0
    frozen = (Run(folder).load_model(name).flair.get_weights() for name in ("stages/lesion-1", "joint-1"))
    assert all(np.array_equal(before, after) for before, after in zip(*frozen, strict=True))
