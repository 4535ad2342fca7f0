import io
import json
import shutil
import zipfile

import h5py
import numpy as np
import pytest

import styleseg
from styleseg.run import unpacking
from styleseg.run.folder import Run
from styleseg.run.prior import class_shares
from tests.support import cli, voxels


@pytest.fixture
def packed(run, tmp_path, capsys):
    assert cli("pack", "--run", run) == 0 and "atlas's whole scan is inside" in capsys.readouterr().out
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
    np.testing.assert_array_equal(class_shares(Run(packed)), class_shares(trained))
    scan = trained.split.test[0].image
    with pytest.MonkeyPatch.context() as patch:  # Not the predictor that the tests share for this run
        patch.setattr("styleseg.methods.hooks.Hooks.predictor", lambda hooks, run: hooks.predictor_class()(run))
        assert cli("predict", scan, "--run", packed) == 0
    assert np.array_equal(voxels(packed.with_name("demo-predictions") / scan.name), voxels(model.predict(scan)))


def test_a_colleague_goes_on_from_it_with_their_own_scans_alone(packed, run, cohort, tmp_path, without_quality):
    shutil.rmtree(run)
    theirs = shutil.copytree(cohort / "imagesTs", tmp_path / "theirs")
    with pytest.raises(styleseg.InputError, match="brings no scans"):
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


def in_the_model(name, change):
    def changed(files):
        model = members(files["segmenter.keras"])
        return {"segmenter.keras": zipped(model | {name: change(model[name])})}

    return changed


def with_json(**values):
    return lambda content: json.dumps(json.loads(content) | values)


def linked(content):
    with h5py.File(buffer := io.BytesIO(content), "a") as file:
        file["more"] = h5py.ExternalLink("other.h5", "/")
    return buffer.getvalue()


LAYER = {"module": "keras.layers", "class_name": "Dense", "config": {"units": 1}}
OTHER_SCANS = {
    "atlases": [],
    "train": [{"name": "a", "image": "a.nii", "labels": None, "flair": None}],
    "test": [],
    "patients": [],
}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda files: {"../outside.npy": b""}, "no part of a run"),
        (lambda files: {"atlas/hook.py": b""}, "no part of a run"),
        (lambda files: {"atlas/large.npy": bytes(4_000_000)}, "unpacks to over"),
        (lambda files: {"run.json": with_json(split=OTHER_SCANS)(files["run.json"])}, "names files outside it"),
        (lambda files: {"run.json": with_json(models={"../a": 1})(files["run.json"])}, "names files outside it"),
        (lambda files: {"run.json": files["run.json"].replace(b'"styleseg-v2"', b'"os"')}, "no method of this"),
        (lambda files: {"run.json": b"{"}, "damaged run.json"),
        (in_the_model("config.json", with_json(**LAYER)), "not one of our networks"),
        (in_the_model("config.json", with_json(config={"widths": [LAYER]})), "not one of our networks"),
        (in_the_model("model.weights.h5", linked), "links to other files"),
    ],
)
def test_a_file_that_holds_more_than_a_run_is_refused(packed, change, words, monkeypatch):
    monkeypatch.setattr(unpacking, "MOST_BYTES", 4_000_000)
    files = members(packed.read_bytes())
    Run(packed)
    packed.write_bytes(zipped(files | change(files)))
    with pytest.raises(styleseg.InputError, match=words):
        styleseg.load(packed)


def test_a_cut_file_and_a_taken_name_are_errors(packed, run, capsys):
    packed.write_bytes(packed.read_bytes()[:5000])
    assert cli("predict", "a.nii", "--run", packed) == cli("pack", "--run", run) == 1
    assert "nor a whole packed model" in (errors := capsys.readouterr().err) and "demo.styleseg exists" in errors
