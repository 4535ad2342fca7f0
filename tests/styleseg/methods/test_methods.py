import shutil
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

import styleseg
from styleseg.engine.cluster import Cluster
from styleseg.engine.learner import Learner
from styleseg.engine.stages import Each
from styleseg.inference.tensors import Atlases
from styleseg.methods import METHODS, styleseg_v2, supervised
from styleseg.methods.brainstorm import synthesised
from styleseg.methods.parts.examples import restyled
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Patches
from styleseg.methods.parts.rounds import Round
from styleseg.methods.parts.segmenter import Segmenter
from styleseg.planning.presets import resolve
from styleseg.run.cohort import Cohort
from styleseg.run.folder import Run
from styleseg.run.record import Ancestor
from styleseg.run.settings import Settings, StyleTransfer
from tests.support import SMALL, dice, table, untrained, voxels, with_settings

from tensorflow.python.framework import kernels  # isort: skip
import tensorflow as tf

pytestmark = pytest.mark.usefixtures("without_quality")

# Bookkeeping that TensorFlow runs on the host or removes, whatever the device.
HOST_OPS = {"NoOp", "Placeholder", "PartitionedCall", "StatefulPartitionedCall"}


@pytest.fixture
def sealed(cohort, tmp_path):
    """The cohort, with every label file but the atlas's unreadable."""
    data = shutil.copytree(cohort, tmp_path / "data")
    for path in data.glob("labels*/demo_0[1-9].nii.gz"):
        path.write_text("not to be opened")
    return data


@pytest.mark.parametrize("method", ["styleseg", "brainstorm", "rand-aug", "sas", "sas-aug"])
def test_a_one_shot_method_opens_no_second_label_file_and_learns(method, sealed, cohort, tmp_path):
    settings = SMALL | {"seg_steps": 60, "final_registration": False}
    if method == "sas":  # The registration network is all that it has.
        settings |= {"reg_steps": 100, "reg_voxels": 30_000, "reg_width": 8}
    elif method != "styleseg":  # It is quicker to trace. StyleSeg needs PCNet's encoder.
        settings |= {"reg_network": "voxelmorph", "reg_rate": 0.002}
    run = styleseg.train(sealed, atlas="demo_00", out=tmp_path / "run", method=method, **settings)
    model, scan, truth = styleseg.load(run), *(cohort / f"{part}Ts/demo_04.nii.gz" for part in ("images", "labels"))
    learned = dice(voxels(model.predict(scan)), voxels(truth))
    # An untrained registration network leaves the affine alignment, and an untrained U-Net only its blurred prior.
    part, margin = (model._predictor.registration, 0.04) if method == "sas" else (model._predictor.segmentation, 0.3)
    with untrained(part.model):
        assert learned > dice(voxels(model.predict(scan)), voxels(truth)) + margin
    if method == "styleseg":
        opened = Run(run)
        pretrained, final = (
            opened.load_model(name) for name in ("stages/perceptual-registration-0", "perceptual-registrar")
        )
        for before, after in zip(pretrained.get_weights(), final.get_weights(), strict=True):
            np.testing.assert_array_equal(before, after)


def test_the_second_iteration_learns_from_the_first_ones_labels_and_loses_nothing(trained, model, cohort):
    stages = list(dict.fromkeys(row["stage"] for row in table(trained / "history.csv")))
    assert stages == ["registration 0", "segmentation 1", "registration 1", "segmentation 2"]
    network, scores = model._predictor.segmentation.model, []
    for stage in ("1", "2"):  # The second holds the run's own weights.
        network.set_weights(model._run.load_model(f"stages/segmentation-{stage}").get_weights())
        pairs = [(path, cohort / "labelsTs" / path.name) for path in (cohort / "imagesTs").iterdir()]
        scores.append(np.mean([dice(voxels(model.predict(scan)), voxels(truth)) for scan, truth in pairs]))
    assert scores[1] != scores[0] and scores[1] > max(scores[0] - 0.005, 0.75)


def test_thick_sagittal_slices_of_symmetric_anatomy_train_and_predict(cohort, tmp_path):
    for path in [*cohort.glob("images*/*.gz"), *cohort.glob("labels*/demo_0[04].nii.gz")]:
        image, target = nib.load(path), tmp_path / path.relative_to(cohort)
        finer = voxels(image).repeat(2, axis=1).repeat(2, axis=2)[::2]
        target.parent.mkdir(exist_ok=True)
        nib.save(nib.Nifti1Image(finer, image.affine @ np.diag([2, 0.5, 0.5, 1])), target)
    settings = SMALL | {"method": "rand-aug", "seg_steps": 60, "seg_widths": [16] * 3, "seg_depths": [1] * 3}
    model = styleseg.load(styleseg.train(tmp_path, atlas="demo_00", out=tmp_path / "run", **settings))
    assert model._run.space.slice_axis == 0 and model._run.table.swap
    assert all((side.stop - side.start) % 8 == 0 for side in model._predictor.segmentation._focus[1:])
    result = model.predict(tmp_path / "imagesTs/demo_04.nii.gz")
    assert dice(voxels(result), voxels(tmp_path / "labelsTs/demo_04.nii.gz")) > 0.55


def test_a_structure_that_only_the_second_atlas_has_is_learned_on_its_own_side(cohort, tmp_path):
    data = shutil.copytree(cohort, tmp_path / "data")
    scan, labels = (nib.load(data / f"{part}Tr/demo_01.nii.gz") for part in ("images", "labels"))
    ball = np.linalg.norm(np.indices(scan.shape).T - (12, 20, 18), axis=-1).T < 4
    for image, value in ((scan, 1.4 * voxels(scan).max()), (labels, 99)):
        changed = np.where(ball, value, voxels(image)).astype(np.float32)
        nib.save(nib.Nifti1Image(changed, image.affine), image.get_filename())
    settings = SMALL | {"method": "rand-aug", "seg_steps": 200}
    model = styleseg.load(styleseg.train(data, atlas=["demo_00", "demo_01"], out=tmp_path / "run", **settings))
    assert (model._run.table.opposite, model._run.table.lone) == ((0, 4, 5, 6, 1, 2, 3, 7), (7,))
    assert dice(voxels(model.predict(scan.get_filename())) == 99, ball) > 0.6


def test_supervised_reads_every_label_file(sealed):
    assert not METHODS["supervised"].one_shot
    with pytest.raises(styleseg.InputError) as caught:
        styleseg.train(sealed, atlas="demo_00", method="supervised", check=True)
    assert len(caught.value.problems) == 3


def test_supervised_reshapes_a_scan_together_with_its_labels(trained, monkeypatch):
    atlas, spreads = np.array(Run(trained).trained.classes[0]), []
    monkeypatch.setattr(Cohort, "classes", lambda *_: atlas)
    monkeypatch.setattr(Cohort, "image", lambda *_: np.float16(atlas > 0))
    plain = {"patch": 0, "augment": 0.0, "intensity_augmentation": 0.0, "contrast_augmentation": 0.0}
    for swelling in (0.0, 1.0):
        run = with_settings(Run(trained), swelling=swelling, **plain)
        job = Job(run, Cohort(run, run.split.train, labelled=True), Atlases(run.trained), Cluster("single"))
        (fit,) = supervised.stages(job)
        examples = [fit.examples(np.random.default_rng(seed)) for seed in range(6)]
        spreads.append(np.std(np.log([np.count_nonzero(one["classes"]) for one in examples])))
    assert spreads[1] > spreads[0] + 0.05
    assert all(dice(one["image"].numpy() > 0.5, one["classes"].numpy() > 0) > 0.97 for one in examples)


def test_the_paper_preset_compiles_under_xla_and_has_gpu_kernels(sealed, tmp_path, monkeypatch, subtests):
    """With two atlases, on two logical devices, and with no second label file."""
    seen, step = {}, Learner.step

    def spying(self, batches, rate):
        assert not np.array_equal(*(batch.get("image", batch.get("fixed")) for batch in batches))
        assert [batch.get("image", batch.get("fixed")).device[-5:] for batch in batches] == ["CPU:0", "CPU:1"]
        seen[self.name, len(tf.nest.flatten(batches[0]))] = self, batches[0]
        # Tracing for two replicas is slow, and the step with labels runs all that the one without does.
        return 0.0 if batches[0].get("labels") == () else step(self, batches, rate)

    monkeypatch.setattr(Learner, "step", spying)
    small = {
        "grid": [16, 24, 16],
        "reg_levels": 2,
        "reg_finest": 1,  # A second level of the decoder would repeat the first one's operations.
        "reg_width": 4,
        "seg_widths": [4, 8],
        "seg_depths": [1, 1],
        "precision": "float32",
    }
    labels = [sealed / "labelsTr/demo_00.nii.gz"] * 2
    styleseg.train(
        sealed,
        atlas=["demo_00"] * 2,
        atlas_labels=labels,
        out=tmp_path / "run",
        preset="paper",
        strategy="mirrored",
        iterations=1,
        reg_steps=1,
        seg_steps=1,
        **small,
    )
    assert len(seen) == 3
    for learner, batch in seen.values():
        if batch.get("labels") == ():
            continue
        function = tf.function(learner.gradients, jit_compile=True, autograph=False)
        with tf.distribute.ReplicaContext(learner.cluster.strategy, 0):
            assert "convolution" in function.experimental_get_compiler_ir(batch)("hlo")
            graph = function.get_concrete_function(batch).graph.as_graph_def()
        nodes = [*graph.node, *(node for inner in graph.library.function for node in inner.node_def)]
        devices = {
            op: {k.device_type for k in kernels.get_registered_kernels_for_op(op).kernel}
            for op in {node.op for node in nodes} - HOST_OPS
        }
        with subtests.test("GPU kernels", learner=learner.name):
            if not tf.test.is_built_with_cuda():
                pytest.skip("This build of TensorFlow has no GPU kernels to look for")
            assert not [op for op, kinds in devices.items() if kinds.isdisjoint({"GPU", "DEFAULT"})]


@pytest.mark.parametrize("sampling", ["independent", "coupled"])
def test_independent_sampling_mixes_two_scans(sampling, trained, tmp_path, monkeypatch):
    run, reads = Run(trained), []
    job = SimpleNamespace(settings=Settings().changed(sampling=sampling, rand_aug=False), atlases=Atlases(run.trained))
    monkeypatch.setattr(Each, "has", lambda self, scan: True)
    monkeypatch.setattr(
        Each,
        "read",
        lambda self, scan, key: reads.append(scan) or np.zeros((4, 4, 4, 3 if "field" in key else 1), np.float32),
    )
    example = synthesised(job, Patches(job.atlases), *(Each(name, [0, 1, 2], dict, 1, tmp_path) for name in "ab"))
    for seed in range(12):
        example(np.random.default_rng(seed))
    assert (reads[::2] == reads[1::2]) == (sampling == "coupled") and len(set(reads)) == 3


@pytest.mark.parametrize(
    ("changes", "real"),
    [({}, [False, True]), ({"self_training_rounds": (1,)}, [True, True]), ({"cgd_weight": 0.0}, [False, False])],
)
def test_real_scans_join_from_their_iteration_and_the_patches_stay_as_many(changes, real, trained, monkeypatch):
    run = with_settings(Run(trained), seg_steps=5, style="none", **changes)
    shapes = {"field": (4, 4, 4, 3), "confidence": (4, 4, 4, 1), "classes": run.space.shape, "quality": (1,)}
    monkeypatch.setattr(Each, "has", lambda self, scan: True)
    monkeypatch.setattr(
        Each,
        "read",
        lambda self, scan, key: np.zeros(shapes[key.rstrip("01")], np.uint8 if key == "classes" else np.float32),
    )
    job = Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run.trained), Cluster("single"))
    fits = [stage for stage in styleseg_v2.stages(job) if stage.kind == "segmenter"]
    assert ["real" in fit.examples(np.random.default_rng(0)) for fit in fits] == real
    assert [fit.steps for fit in fits] == [5 if one else 10 for one in real]


@pytest.mark.parametrize("given, last", [({}, "segmentation 3"), ({"iterations": 3}, "registration 3")])
def test_only_iterations_that_were_asked_for_are_all_run_whole(given, last, trained, monkeypatch):
    run = Run(trained)
    run.record = replace(run.record, settings=resolve(given))
    monkeypatch.setattr(Each, "has", lambda self, scan: True)
    job = Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run.trained), Cluster("single"))
    assert list(styleseg_v2.stages(job))[-1].name == last


def test_self_training_rounds_share_a_phases_steps_and_each_learns_from_the_newest_labels(trained, monkeypatch):
    run, learned_from = Run(trained), []
    run.record = replace(
        run.record, settings=resolve({"self_training_rounds": (0, 2), "seg_steps": 10, "seg_rate": 1.0})
    )
    monkeypatch.setattr(
        styleseg_v2, "styled", lambda job, patches, warps, labels, *_, **__: learned_from.append(labels)
    )
    job = Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run.trained), Cluster("single"))
    stages = list(styleseg_v2.stages(job))
    fits = [stage for stage in stages if stage.kind == "segmenter"]
    assert [(fit.name.split()[1], fit.steps) for fit in fits] == [("1", 20), ("2.1", 5), ("2", 5), ("3.1", 5), ("3", 5)]
    assert [fit.rate**-2 for fit in fits] == pytest.approx([1, 2, 3, 4, 5])
    labellings = [stage.name for stage in stages if stage.kind == "labelling"]
    assert [labels.name for labels in learned_from[1:]] == labellings
    assert len(set(labellings)) == 4


def test_a_later_iteration_keeps_its_share_of_the_last_ones_weights(trained):
    run = with_settings(Run(trained), weight_averaging=0.25, calibration=0)
    segmenter = Segmenter(
        Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run.trained), Cluster("single"))
    )
    last, new = run.load_model("stages/segmentation-1").head.kernel.numpy(), segmenter.model.head.kernel.numpy()
    segmenter.fit(Round(1, "1", 1, 0.1), None).finish()
    assert np.array_equal(segmenter.model.head.kernel.numpy(), new)
    segmenter.fit(Round(2, "2", 1, 0.1), None).finish()
    assert segmenter.model.head.kernel.numpy() == pytest.approx(0.25 * last + 0.75 * new, abs=1e-6)


def test_a_continued_run_keeps_its_share_of_its_parents_weights(trained, tmp_path):
    parent = Run(trained)
    settings = parent.settings.changed(weight_averaging=0.25, calibration=0)
    record = replace(parent.record, settings=settings, ancestry=(Ancestor(parent.outcome.id, str(trained)),))
    arrays = {path.stem: parent.array(path.stem) for path in (trained / "atlas").glob("*.npy")}
    run = Run.create(tmp_path, record, arrays, parent)
    segmenter = Segmenter(
        Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run.trained), Cluster("single"))
    )
    old, new = parent.load_model("segmenter").head.kernel.numpy(), segmenter.model.head.kernel.numpy()
    segmenter.fit(Round(1, "1", 1, 0.1), None).finish()
    assert segmenter.model.head.kernel.numpy() == pytest.approx(0.25 * old + 0.75 * new, abs=1e-6)


@pytest.mark.parametrize(
    ("varied", "confidence", "least", "most"),
    [(False, 0.0, 0.0, 0.1), (False, 1.0, 0.9, 1.0), (True, 0.0, 0.0, 0.6), (True, 1.0, 0.0, 1.0)],
)
def test_the_range_of_a_styles_strength(varied, confidence, least, most):
    warped, rng = tf.ones((1, 4, 4, 4, 1)), np.random.default_rng(0)
    settings, confidence = StyleTransfer(varied_style=varied), confidence * warped
    strengths = [np.mean(restyled(settings, warped, 2 * warped, confidence, rng)) - 1 for _ in range(300)]
    assert (min(strengths), max(strengths)) == pytest.approx((least, most), abs=0.05)
