import io
import json
import shutil
import zipfile

import h5py
import numpy as np
import pytest
from scipy import ndimage

import styleseg
from data_util.formats.reading import read_scan
from styleseg.inference.predictor import Predictor
from styleseg.run import unpacking
from styleseg.run.folder import Run
from tests.format_1 import recipe
from tests.support import cli, voxels


@pytest.fixture
def packed(run, tmp_path, capsys):
    assert cli("pack", "--run", run) == 0 and "blurred elsewhere" in capsys.readouterr().out
    return tmp_path / "demo.styleseg"


def members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, own in files.items():
            archive.writestr(name, own)
    return content.getvalue()


def every_byte(content):
    return content + (b"".join(map(every_byte, members(content).values())) if content.startswith(b"PK") else b"")


def test_it_names_no_scan_and_no_path_and_predicts_as_its_run(packed, run, cohort, model):
    trained, content = Run(run), every_byte(packed.read_bytes())
    private = [word for case in trained.split.everyone for word in (case.name, case.image.parent.name, "pytest-")]
    assert trained.table.names[1].encode() in content
    assert not [word for word in private for code in ("utf-8", "utf-16-le") if word.encode(code) in content]
    assert not [name for name in members(packed.read_bytes()) if name.endswith((".png", ".jpg")) or "cache" in name]
    assert len(Run(packed).array("images")) == 1 < len(trained.array("images"))
    np.testing.assert_array_equal(Run(packed).shares, trained.shares)
    scan = trained.split.test[0].image
    with pytest.MonkeyPatch.context() as patch:  # Not the predictor that the tests share for this run
        patch.setattr("styleseg.methods.hooks.Hooks.predictor", lambda hooks, trained: Predictor(trained))
        assert cli("predict", scan, "--run", packed) == 0
    assert np.array_equal(voxels(packed.with_name("demo-predictions") / scan.name), voxels(model.predict(scan)))


def test_a_colleague_goes_on_from_it_with_their_own_scans_alone(packed, run, cohort, tmp_path, without_quality):
    shutil.rmtree(run)
    theirs = shutil.copytree(cohort / "imagesTs", tmp_path / "theirs")
    with pytest.raises(styleseg.InputError, match="contains no scans"):
        styleseg.train(from_run=packed)
    adapted = Run.open(
        styleseg.train(
            theirs,
            from_run=packed,
            iterations=1,
            final_registration=False,
            seg_steps=2,
            reg_steps=1,
            refine_steps=0,
            calibration=0,
        )
    )
    assert adapted.folder == tmp_path / "runs/demo-2" and str(cohort) not in (adapted.folder / "run.json").read_text()
    np.testing.assert_array_equal(adapted.array("images")[0], Run(packed).array("images")[0])
    assert {case.image.parent for case in adapted.split.train} == {theirs}
    styleseg.train(from_run=adapted.folder, check=True)


def test_it_is_blurred_away_from_the_labels_and_still_aligns_as_its_run(tmp_path):
    folder, (image, classes) = recipe.write_run(tmp_path / "run"), recipe.phantom()
    face = np.float16(image + 0.2 * (image > 0) * np.random.default_rng(0).random(image.shape))
    balls = classes * (classes > 1)
    for name, array in {
        "reference": face,
        "reference_classes": balls,
        "images": face[None],
        "classes": balls[None],
    }.items():
        np.save(folder / f"atlas/{name}.npy", array)
    assert cli("pack", "--run", folder, "--out", tmp_path / "model.styleseg") == 0
    run, packed = Run(folder), Run(tmp_path / "model.styleseg")
    far = ndimage.distance_transform_edt(balls == 0, 2) > 6
    for kept in (packed.array("reference"), packed.array("images")[0]):
        assert np.array_equal(kept[~far], face[~far])
        detail = [
            np.diff(np.float32(one), 2, axis=0)[ndimage.binary_erosion(far & (image > 0))[1:-1]] for one in (kept, face)
        ]
        assert detail[0].std() < 0.05 * detail[1].std()
    ours, theirs = (one.space.place(one.space.scale(read_scan(recipe.scan()))).matrix for one in (run, packed))
    np.testing.assert_array_equal(ours, theirs)


def in_the_model(name, change):
    def changed(files):
        model = members(files["segmenter.keras"])
        return {"segmenter.keras": zipped(model | {name: change(model[name])})}

    return changed


def with_json(**values):
    return lambda content: json.dumps(json.loads(content) | values)


def in_the_record(**values):
    return lambda files: {"run.json": with_json(**values)(files["run.json"])}


def with_arguments(**values):
    return lambda content: with_json(config=json.loads(content)["config"] | values)(content)


def linked(content):
    with h5py.File(buffer := io.BytesIO(content), "a") as file:
        file["more"] = h5py.ExternalLink("other.h5", "/")
    return buffer.getvalue()


LAYER = {"module": "keras.layers", "class_name": "Dense", "config": {"units": 1}}
OTHER_SCANS = {
    "atlases": [],
    "train": [{"name": "a", "image": "a.nii", "labels": None, "flair": None}],
    "test": [],
    "extra": [],
}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda files: {"../outside.npy": b""}, "no part of a run"),
        (lambda files: {"atlas/hook.py": b""}, "no part of a run"),
        (lambda files: {"atlas/large.npy": bytes(8_000_000)}, "unpacks to over"),
        (lambda files: {"run.json": with_json(split=OTHER_SCANS)(files["run.json"])}, "names files outside it"),
        (lambda files: {"run.json": with_json(models={"../a": 1})(files["run.json"])}, "names files outside it"),
        (lambda files: {"run.json": files["run.json"].replace(b'"styleseg-v2"', b'"os"')}, "which this release lacks"),
        (lambda files: {"run.json": b"{"}, "damaged run.json"),
        (in_the_model("config.json", with_json(**LAYER)), "not one of our networks"),
        (in_the_model("config.json", with_json(config={"widths": [LAYER]})), "not one of our networks"),
        (in_the_model("model.weights.h5", linked), "links to other files"),
        (in_the_model("config.json", with_arguments(widths=[4096, 8192])), "larger than the weights"),
        (in_the_model("config.json", with_arguments(depths=[1, 200_000])), "larger than the weights"),
        (in_the_model("config.json", with_arguments(block=100_000)), "larger than the weights"),
        (in_the_record(models={}), "damaged run.json"),
        (in_the_record(typical={}), "damaged run.json"),
        (in_the_record(models={"segmenter": 1, "other": 1}), "damaged other.keras"),
        (lambda files: {"run.json": files["run.json"].replace(b'"background",', b"")}, "damaged run.json"),
        (lambda files: {"atlas/reference.npy": b""}, "damaged reference.npy"),
        (lambda files: {"atlas/images.npy": files["atlas/reference.npy"]}, "damaged images.npy"),
        (lambda files: {"atlas/alignment_samples.npy": files["atlas/images.npy"]}, "damaged alignment_samples.npy"),
        (lambda files: {"segmenter.keras": files["registrar.keras"]}, "damaged segmenter.keras"),
    ],
)
def test_a_file_that_holds_more_than_a_run_is_refused(packed, change, words, monkeypatch):
    monkeypatch.setattr(unpacking, "MOST_BYTES", 8_000_000)
    monkeypatch.setattr("network.saved.load", None)  # No network is built.
    files = members(packed.read_bytes())
    Run(packed)
    packed.write_bytes(zipped(files | change(files)))
    with pytest.raises(styleseg.InputError, match=words):
        styleseg.load(packed)


def test_a_cut_file_and_a_taken_name_are_errors(packed, run, capsys):
    packed.write_bytes(packed.read_bytes()[:5000])
    assert cli("predict", "a.nii", "--run", packed) == cli("pack", "--run", run) == 1
    assert "nor a whole packed model" in (errors := capsys.readouterr().err) and "demo.styleseg exists" in errors
