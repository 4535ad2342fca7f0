import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

import styleseg
from data_util.formats.reading import read_scan
from data_util.geometry.intensity import scale
from data_util.geometry.resample import resample_classes
from network.filters import resize
from styleseg.inference import segment
from styleseg.inference.tensors import Atlases, volume
from styleseg.run.folder import Run
from tests import scanner
from tests.storage import STORAGE
from tests.support import ROOT, cli, dice, finish, smooth_noise, start, table, untrained, voxels, with_settings


@pytest.fixture(scope="module")
def scan(cohort):
    return nib.load(cohort / "imagesTs/demo_04.nii.gz")


@pytest.fixture(scope="module")
def clean(model, scan):
    return voxels(model.predict(scan))


def test_a_short_training_beats_affine_alignment(trained, model, cohort, scan, clean):
    run, truth, volume = Run(trained), voxels(cohort / "labelsTs/demo_04.nii.gz"), read_scan(scan)
    matrix = np.linalg.inv(run.space.place(scale(volume)).matrix)
    affine = dice(run.table.to_ids(resample_classes(run.array("classes")[0], matrix, scan.shape)), truth)
    assert dice(clean, truth) > affine + 0.05
    assert dice(voxels(model.predict(scan, using="registration")), truth) > affine + 0.05
    with untrained(model._predictor.segmentation.model):
        assert dice(voxels(model.predict(scan)), truth) < affine - 0.1


@pytest.mark.parametrize("image", [np.ones((9, 9, 9)), None], ids=lambda x: type(x).__name__)
def test_what_is_no_scan_is_refused_with_what_is_taken(image, model):
    with pytest.raises(styleseg.InputError, match="must be a path, a nibabel image or a SimpleITK image"):
        model.predict(image)


def test_a_structures_confident_second_part_stays_and_is_flagged(run, model, scan, tmp_path, monkeypatch):
    predictor = model._predictor
    classes = np.array(predictor.trained.classes[0], np.uint16)
    classes[np.isin(classes, [2, 3])] = 0
    classes[12:17, 14:19, 14:19] = 3
    classes[19:22, 14:17, 14:17] = 3
    monkeypatch.setattr(predictor, "trained", with_settings(Run(run), largest_components=True).trained)
    monkeypatch.setattr(predictor, "segmentation", lambda image: (classes, np.ones(classes.shape, np.float32)))
    assert cli("predict", scan.get_filename(), "--out", "out") == 0
    (row,) = table(tmp_path / "out/qc.csv")
    assert (
        "more separate parts" in row["reason"]
        and f"{predictor.trained.table.names[3]} has a separate" in row["warnings"]
    )
    is_kept = voxels(tmp_path / "out/demo_04.nii.gz") == predictor.trained.table.ids[3]
    assert ndimage.label(is_kept, np.ones((3, 3, 3)))[1] == 2


def test_a_moved_run_predicts_the_same_in_a_new_process_without_its_data(run, scan, clean, tmp_path):
    shutil.rmtree(run / "cache")
    record = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(record).replace("imagesTr", "gone"))
    output = finish(
        start("predict", scan.get_filename(), "--run", run.rename(tmp_path / "moved"), "--out", "out", "--threads", 1)
    )
    assert dice(voxels(tmp_path / "out/demo_04.nii.gz"), clean) > 0.999
    ours = "segmenting", "The label maps", "The mean Dice", "warning: check", "warning: with the run"
    assert all(line.startswith(ours) for line in output.splitlines()), output


@pytest.mark.parametrize("form", STORAGE)
def test_storage_does_not_change_the_result(form, model, scan, clean, tmp_path):
    result = model.predict(STORAGE[form](voxels(scan), scan.affine, tmp_path))
    assert dice(voxels(nib.as_closest_canonical(result)), clean) >= 0.99


def hot(data):
    data = data.copy()
    data[[15, 18, 20], [20, 12, 25], 17] = 1e6
    return data


def padded(data):
    data = np.where(data > 0, data / 10, -1000)
    data[:, :2], data[:, -1] = np.where(data[:, :2] < -999, -3024, data[:, :2]), -3024
    return data


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x / x.max(),
        lambda x: (x - x.mean()) / x.std(),
        lambda x: np.where(x > 0, (x - x[x > 0].mean()) / x[x > 0].std(), 0),
        lambda x: np.where(x > 0, x, np.nan),
        hot,
        padded,
    ],
    ids=["0 to 1", "z-scores", "z-scores in a mask", "NaN outside", "hot voxels", "Hounsfield with padding"],
)
def test_the_intensity_scale_does_not_change_the_result(change, model, scan, clean):
    assert (
        dice(voxels(model.predict(nib.Nifti1Image(np.float32(change(scan.get_fdata())), scan.affine))), clean) >= 0.99
    )


@pytest.mark.parametrize(
    "linear, origin",
    [
        (np.eye(3), 5000),
        (Rotation.from_rotvec([25, 10, -15], degrees=True).as_matrix(), 0),
        (np.eye(3) + 0.01 * np.eye(3, k=1), 0),
    ],
    ids=["far origin", "tilted", "skewed"],
)
def test_the_headers_pose_does_not_change_the_result(linear, origin, model, scan, clean):
    affine = nib.affines.from_matvec(linear, [origin] * 3) @ scan.affine
    assert dice(voxels(model.predict(nib.Nifti1Image(voxels(scan), affine))), clean) >= 0.99


def test_thin_slices_give_the_same_result_on_their_own_grid(model, scan, clean):
    affine = scan.affine @ nib.affines.from_matvec(np.diag([1, 1, 1 / 3]), [0, 0, -1 / 3])
    result = model.predict(nib.Nifti1Image(np.repeat(voxels(scan), 3, axis=2), affine))
    same_slices = voxels(result)[..., 1::3]
    assert np.sum(same_slices != clean) < 0.01 * np.count_nonzero(clean)
    assert dice(same_slices, clean) >= 0.97  # In the smallest structure, each voxel moves Dice by more than 0.01.


def test_the_mirrored_pass_covers_the_small_structures_on_both_sides():
    classes = np.ones((64, 48, 40), np.uint8)
    classes[40:45, 20:30, 2:9] = 2
    assert segment.around_small_structures(classes, 8) == (slice(8, 56), slice(8, 40), slice(0, 16))


def test_the_labels_are_the_most_probable_classes(model):
    image, segmentation = np.float32(model._run.array("images")[0]), model._predictor.segmentation
    # The labels weigh only each pass's two best classes, so they may differ where three meet.
    assert dice(segmentation.probabilities(image).argmax(-1), segmentation(image)[0]) > 0.99


def test_a_network_that_learned_to_do_without_its_prior_is_asked_both_ways(trained):
    run = with_settings(Run(trained), prior_dropout=0.5)
    network, atlases, image = run.load_model("segmenter"), Atlases(run.trained), np.float32(run.array("images")[0])
    prior = resize(atlases.prior, np.floor_divide(image.shape, 2)).numpy()
    logits = [network([volume(image), one])[0] for one in (prior, np.full_like(prior, 1 / len(run.table)))]
    ours = network.arrange(volume(segment.Segmentation(network, atlases)(image)[0].astype(np.int32)))[0, ..., 0].numpy()
    tissue = network.arrange(volume(image))[0, ..., 0].numpy() > 0
    with_prior, both = (np.mean((np.argmax(one, -1) != ours)[tissue]) for one in (logits[0], sum(logits)))
    assert both < 1e-4 < with_prior


def test_the_background_bias_grows_the_structures_and_changes_none_of_their_voxels(trained):
    run = Run(trained)
    network, image = run.load_model("segmenter"), np.float32(run.array("images")[0])
    plain, biased = (segment.Segmentation(network, Atlases(run.trained), None, one)(image)[0] for one in (0, 2))
    assert np.array_equal(biased[plain > 0], plain[plain > 0])
    assert biased[plain == 0].any()


def test_a_shifted_pass_is_moved_back_and_averaged_into_the_labels_and_the_probabilities(trained):
    run = Run(trained)
    network, image = run.load_model("segmenter"), np.float32(run.array("images")[0])
    once, twice = (
        segment.Segmentation(network, Atlases(with_settings(Run(trained), shifted_pass=on).trained))
        for on in (False, True)
    )
    moved = once.probabilities(np.pad(image, (1, 0), "edge")[:-1, :-1, :-1])[1:, 1:, 1:]
    expected = (once.probabilities(image)[:-1, :-1, :-1] + moved) / 2
    np.testing.assert_allclose(twice.probabilities(image)[:-1, :-1, :-1], expected, atol=2e-3)
    single, both = (np.mean(one(image)[0][:-1, :-1, :-1] != expected.argmax(-1)) for one in (once, twice))
    assert both < single / 4


def test_tiles_leave_no_seams(model, monkeypatch):
    image = np.tile(np.float32(model._run.array("images")[0, :16, :, 12:28]), (1, 4, 1))
    whole = model._predictor.segmentation.one_way(image)
    monkeypatch.setattr(segment, "TILE", 64)
    monkeypatch.setattr(segment, "OVERLAP", 20)
    assert len(list(segment.tiles([slice(0, side) for side in image.shape], 64, 20))) > 3
    for tiled, expected in zip(model._predictor.segmentation.one_way(image), whole, strict=True):
        np.testing.assert_allclose(tiled, expected, atol=1e-4)


def test_saved_extras_agree_with_the_labels_and_itk_reproduces_the_warp(run, cohort, scan, clean, tmp_path):
    affine = nib.affines.from_matvec(Rotation.from_rotvec([0.1, 0, 0.2]).as_matrix(), [30, -9, 4]) @ scan.affine
    path = STORAGE["nifti1"](voxels(scan), affine, tmp_path)
    assert cli("predict", path, "--using", "registration", "--save", "--out", "out") == 0
    field = sitk.DisplacementFieldTransform(sitk.ReadImage("out/warp/a.nii.gz", sitk.sitkVectorFloat64))
    ours, atlas = sitk.ReadImage("out/a.nii.gz"), sitk.ReadImage(cohort / "labelsTr/demo_00.nii.gz")
    theirs = sitk.Resample(atlas, ours, field, sitk.sitkLabelLinear)
    assert dice(sitk.GetArrayFromImage(theirs), sitk.GetArrayFromImage(ours)) > 0.995
    extras = {
        name: nib.as_closest_canonical(nib.load(f"out/{name}/a.nii.gz")).get_fdata()
        for name in ("probabilities", "confidence", "warped-atlas")
    }
    np.testing.assert_allclose(extras["probabilities"].sum(-1), 1, atol=0.02)
    assert (Run(run).table.to_ids(extras["probabilities"].argmax(-1)) == clean)[clean > 0].mean() > 0.97
    assert np.median(extras["probabilities"].max(-1)[clean > 0]) > 0.6  # Most voxels needed no raising.
    assert np.corrcoef(extras["warped-atlas"].ravel(), voxels(scan).ravel())[0, 1] > 0.95
    assert 0 <= extras["confidence"].min() < extras["confidence"].max() <= 1


def test_one_bad_scan_is_reported_and_the_others_are_finished(run, cohort, clean, tmp_path, capsys):
    for folder, number in (("a", 4), ("b", 5)):
        (tmp_path / "in" / folder).mkdir(parents=True)
        shutil.copy(cohort / f"imagesTs/demo_0{number}.nii.gz", tmp_path / "in" / folder / "T1.nii.gz")
    (tmp_path / "in/=0 bad.nii.gz").write_text("<html>")
    assert cli("predict", "in", "--out", "in/out") == 1
    assert "=0 bad.nii.gz is a web page" in capsys.readouterr().err
    volumes = table(tmp_path / "in/out/volumes.csv")
    assert [row["scan"] for row in volumes] == ["a_T1", "b_T1"]
    assert float(volumes[0]["Right-White-Matter"]) == pytest.approx(125 * (clean == 41).sum())
    assert table(tmp_path / "in/out/qc.csv")[-1]["scan"] == "'=0 bad"
    (tmp_path / "in/=0 bad.nii.gz").unlink()
    assert cli("predict", "in", "--out", "in/out") == 0
    assert "2 of 2 scans were already done" in capsys.readouterr().out


def test_work_is_never_lost_and_changes_are_noticed(run, cohort, scan, clean, tmp_path):
    path, result = shutil.copy(scan.get_filename(), tmp_path / "a.nii.gz"), tmp_path / "out/a.nii.gz"
    assert cli("predict", path, "--out", ".", "--overwrite") == 1
    assert cli("predict", path, "--out", "out") == 0
    shutil.copy(cohort / "imagesTs/demo_05.nii.gz", path)
    assert cli("predict", path, "--out", "out") == 0
    assert voxels(result).shape == nib.load(path).shape != clean.shape
    changed = voxels(result) == 2
    corrected = np.where(changed, 3, voxels(result)).astype(np.uint8)
    nib.save(nib.Nifti1Image(corrected, nib.load(path).affine), result)
    assert cli("predict", path, "--out", "out") == 0
    assert table(tmp_path / "out/volumes.csv")[0]["Left-White-Matter"] == "0"
    assert cli("predict", path, "--out", "out", "--using", "registration") == 0
    assert (voxels(result)[changed] == 3).all()
    assert cli("predict", path, "--out", "out", "--overwrite") == 0
    assert 2 in voxels(result)
    (tmp_path / "other").mkdir()
    assert cli("predict", shutil.copy(scan.get_filename(), tmp_path / "other/a.nii.gz"), "--out", "out") == 1


def test_shards_write_to_one_folder_at_once(run, cohort):
    for shard in [start("predict", cohort / "imagesTr", "--shard", f"{i}/2", "--out", "out") for i in (1, 2)]:
        assert "scan 2 of 2" in finish(shard)
    for name in ("volumes", "qc"):
        assert [row["scan"] for row in table(run.parent.parent / f"out/{name}.csv")] == [f"demo_0{i}" for i in range(4)]


def test_quality_control_flags_each_kind_of_wrong_scan_and_no_good_one(run, cohort, scan, tmp_path):
    data = np.pad(scan.get_fdata(), 3)
    head = ndimage.distance_transform_edt(data == 0)
    wrong = {
        "skull": data + data.max() * ((head > 1) & (head < 3.5)) * (0.7 + 0.1 * smooth_noise(data.shape)),
        "contrast": np.where(data > 0, 1.1 * data.max() - data, 0),
        "upside down": data[..., ::-1],
        "cut off": data[..., : data.shape[2] * 6 // 10],
        "organ": smooth_noise(data.shape, sigma=3),
    }
    (tmp_path / "in").mkdir()
    for name, array in wrong.items():
        nib.save(nib.Nifti1Image(np.float32(array), scan.affine), tmp_path / "in" / f"{name}.nii")
    assert cli("predict", "in", cohort / "imagesTs", "--out", "out") == 0
    rows = {row["scan"]: row for row in table(tmp_path / "out/qc.csv")}
    assert {name for name, row in rows.items() if row["flag"] == "1" and row["reason"]} == set(wrong), rows
    assert max(float(rows[name]["quality"]) for name in wrong) < float(rows["demo_04"]["quality"])


def test_help_errors_and_scoring_need_no_tensorflow(cohort, tmp_path):
    labels = str(cohort / "labelsTs")
    script = f"""
import sys
from styleseg.cli import main
assert main("train", ["--dataset", "oasiss"]) == main("predict", ["--run", "nowhere"]) == 1
assert main("train", ["--dataset", {str(cohort)!r}, "--atlas", "demo_00", "--check"]) == 0
assert main("eval", ["--predictions", {labels!r}, "--labels", {labels!r}, "--out", {str(tmp_path)!r}]) == 0
assert main(None, ["--help"]) == 0 and "tensorflow" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, capture_output=True)


def test_every_scans_warnings_reach_the_screen_its_row_and_the_report(run, scan, tmp_path):
    (tmp_path / "in").mkdir()
    for gain, name in enumerate("abc", start=1):
        nib.save(nib.Nifti1Image(gain * voxels(scan)[::-1], None, header=unoriented(scan)), tmp_path / f"in/{name}.nii")
    nib.save(nib.Nifti1Image(voxels(scan), scan.affine @ np.diag([10, 10, 10, 1])), tmp_path / "in/d.nii")
    output, warning = finish(start("predict", "in", "--out", "out")), "has no orientation in its header"
    assert output.count(warning) == (tmp_path / "out/report.html").read_text("utf-8").count(warning) == 3
    assert all("orientation was guessed" in row["notes"] for row in table(tmp_path / "out/volumes.csv")[:3])
    rows = table(tmp_path / "out/qc.csv")
    assert all(f"{row['scan']}.nii has no orientation" in row["warnings"] for row in rows[:3])
    assert "10 times the atlas's size" in rows[3]["warnings"]


def unoriented(scan):
    header = scan.header.copy()
    header["sform_code"] = header["qform_code"] = 0
    return header


def test_labels_are_saved_for_slicer_and_as_dicom_and_score_as_the_label_map(run, scan, tmp_path, capsys):
    scanner.slices(tmp_path / "in/a", 2 * voxels(scan), scan.affine)
    assert cli("predict", scan.get_filename(), "--out", "out", "--save", "rtstruct") == 1
    for _ in range(2):
        assert (
            cli("predict", "in", scan.get_filename(), "--out", "out", "--save", "slicer", "dicom-seg", "rtstruct") == 0
        )
    assert "2 of 2 scans were already done" in capsys.readouterr().out
    for truth in ("slicer/a.seg.nrrd", "dicom-seg/a.dcm", "rtstruct/a.dcm"):
        (row,) = styleseg.evaluate(predictions=shutil.copy("out/a.nii.gz", "."), labels=f"out/{truth}", out="scores")
        assert (row["dice"], row["missed"], row["extra"]) == (1, 0, 0)
        with pytest.raises(styleseg.InputError, match="unchanged prediction"):
            styleseg.evaluate(predictions="out/a.nii.gz", labels=f"out/{truth}", out="scores")
