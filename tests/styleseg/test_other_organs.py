from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage

import styleseg
from data_util.formats.reading import read_scan
from data_util.geometry.resample import translation
from styleseg.inference.localise import Localisation
from styleseg.inference.placing import Placing
from styleseg.run.folder import Run
from styleseg.run.trained import LOCALISER
from tests import phantoms
from tests.support import SMALL, cli, dice, table, voxels


def test_ct_keeps_its_units_and_tells_organs_40_hu_apart_whatever_else_is_in_view(tmp_path, without_quality):
    data = phantoms.write(tmp_path / "ct", [phantoms.ct(seed, metal=seed == 2) for seed in range(4)])
    settings = SMALL | {"method": "rand-aug", "seg_steps": 100}
    model = styleseg.load(styleseg.train(data, atlas="0", out=tmp_path / "run", **settings))
    low, high = model._run.space.preprocessing.window
    assert -50 < low < 90 and 130 < high < 250
    for image, labels, affine in (phantoms.ct(8), phantoms.ct(9, metal=True, air=12)):
        assert dice(voxels(model.predict(nib.Nifti1Image(image, affine))), labels) > 0.85


def test_the_default_method_finds_a_small_organ_wherever_it_lies_and_flags_its_absence(tmp_path, capsys, monkeypatch):
    data = phantoms.write(tmp_path / "chests", map(phantoms.chest, range(6)))
    settings = SMALL | {
        "seg_steps": 60,
        "localiser_steps": 80,
        "reg_network": "voxelmorph",
        "final_registration": False,
    }
    run = Run(styleseg.train(data, atlas="0", out=tmp_path / "run", **settings))
    assert (
        run.settings.has_localiser
        and run.space.slice_axis == 2
        and run.space.spacing[2] == 10
        and not run.table.opposite
    )
    assert "Selected " in capsys.readouterr().out
    image, labels, affine = phantoms.chest(9, degrees=0)
    corner = [(0, 88), (0, 96), (0, 0)]
    cases = {
        "rotated": (np.rot90(image), np.rot90(labels)),
        "corner": (np.pad(image, corner), np.pad(labels, corner)),
        "half": (image[..., :4], labels[..., :4]),
        "absent": (np.where(labels, image[::-1, ::-1].clip(350, 550), image), labels),
    }
    (tmp_path / "new").mkdir()
    for name, (array, _) in cases.items():
        nib.save(nib.Nifti1Image(array, affine), tmp_path / f"new/{name}.nii")
    assert cli("predict", tmp_path / "new", "--run", run.folder, "--out", tmp_path / "out") == 0
    for name in ("rotated", "corner"):
        assert dice(voxels(tmp_path / f"out/{name}.nii.gz"), cases[name][1]) > 0.8
    rows = {row["scan"]: row for row in table(tmp_path / "out/qc.csv")}
    assert rows["absent"]["flag"] == rows["half"]["flag"] == "1"

    # The U-Net's labels correct a pose that is off.
    scan, true = run.space.scale(read_scan(nib.Nifti1Image(image, affine))), run.table.to_classes(labels)
    localisation = Localisation(run.trained, run.load_model(LOCALISER))
    right = localisation.candidates(scan)[0]
    off = localisation.placed(scan, replace(right, pose=translation([4, -3, 0]) @ right.pose))
    with monkeypatch.context() as patch:
        patch.setattr(Localisation, "proposals", lambda *_: [off])
        poses = [one.matrix for one in (localisation.placed(scan, right), off, Placing(run.trained)(scan))]
    wanted, before, after = np.array(poses) @ [*np.divide(run.space.shape, 2), 1]
    assert np.linalg.norm(after - wanted) < np.linalg.norm(before - wanted) / 2

    # The network takes a decoy in the corner for the organ, and matching leads it back to the real one.
    coarse = localisation.coarse_scan(scan)
    seen = coarse.classes(true)
    decoy = np.roll(ndimage.grey_dilation(seen, (1, 7, 7)), np.array(seen.shape[1:]) // 2, (1, 2))
    both = np.eye(4, dtype=np.float32)[np.maximum(seen, decoy)] * 0.7 + 0.075
    monkeypatch.setattr(
        localisation,
        "locate",
        lambda scan, turns=0: localisation._atlas.location(scan.rotated(turns), np.rot90(both, turns, (1, 2)), turns),
    )
    found = localisation.candidates(scan)[0]
    assert dice(found.classes, seen) > 0.9 > dice(localisation.locate(coarse).classes, seen)
