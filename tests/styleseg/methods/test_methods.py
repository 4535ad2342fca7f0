import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import styleseg
from styleseg.engine.cluster import Cluster
from styleseg.engine.learner import Learner
from styleseg.engine.stages import Each
from styleseg.inference.tensors import Atlases
from styleseg.methods import METHODS, styleseg_v2
from styleseg.methods.brainstorm import synthesised
from styleseg.methods.parts.examples import restyled
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Patches
from styleseg.methods.parts.segmenter import Segmenter
from styleseg.methods.parts.trust import Teachers
from styleseg.planning.presets import resolve
from styleseg.run.cohort import Cohort
from styleseg.run.folder import Run
from styleseg.run.record import Ancestor
from styleseg.run.settings import Settings
from tests.support import SMALL, dice, voxels

from tensorflow.python.framework import kernels  # isort: skip
import tensorflow as tf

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
def test_a_one_shot_method_opens_no_second_label_file_and_predicts(method, sealed, cohort, tmp_path):
    settings = SMALL | {"seg_steps": 20}
    if method != "styleseg":  # It is quicker to trace. StyleSeg needs PCNet's encoder.
        settings["reg_network"] = "voxelmorph"
    run = styleseg.train(sealed, atlas="demo_00", out=tmp_path / "run", method=method, **settings)
    result = styleseg.load(run).predict(cohort / "imagesTs/demo_04.nii.gz")
    assert dice(voxels(result), voxels(cohort / "labelsTs/demo_04.nii.gz")) > 0.25
    if method == "styleseg":
        opened = Run(run)
        pretrained, final = (
            opened.load_model(name) for name in ("stages/perceptual-registration-0", "perceptual-registrar")
        )
        for before, after in zip(pretrained.get_weights(), final.get_weights(), strict=True):
            np.testing.assert_array_equal(before, after)


def test_supervised_reads_every_label_file(sealed):
    assert not METHODS["supervised"].one_shot
    with pytest.raises(styleseg.InputError) as caught:
        styleseg.train(sealed, atlas="demo_00", method="supervised", check=True)
    assert len(caught.value.problems) == 3


def test_the_paper_preset_compiles_under_xla_and_has_gpu_kernels(sealed, tmp_path, monkeypatch):
    """With two atlases, on two logical devices, and with no second label file."""
    seen, step = {}, Learner.step

    def spying(self, batches, rate):
        assert not np.array_equal(*(batch.get("image", batch.get("fixed")) for batch in batches))
        assert [batch.get("image", batch.get("fixed")).device[-5:] for batch in batches] == ["CPU:0", "CPU:1"]
        seen[self.name, len(tf.nest.flatten(batches[0]))] = self, batches[0]
        # Tracing for two replicas is slow, and the step with weak labels runs all that the one without does.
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
        function = tf.function(learner.gradients, jit_compile=True, autograph=False)
        with tf.distribute.ReplicaContext(learner.cluster.strategy, 0):
            assert "convolution" in function.experimental_get_compiler_ir(batch)("hlo")
            graph = function.get_concrete_function(batch).graph.as_graph_def()
        nodes = [*graph.node, *(node for inner in graph.library.function for node in inner.node_def)]
        devices = {
            op: {k.device_type for k in kernels.get_registered_kernels_for_op(op).kernel}
            for op in {node.op for node in nodes} - HOST_OPS
        }
        if "GPU" in devices["AddV2"]:  # A CPU-only build of TensorFlow registers none.
            assert not [op for op, kinds in devices.items() if kinds.isdisjoint({"GPU", "DEFAULT"})]


@pytest.mark.parametrize("sampling", ["independent", "coupled"])
def test_independent_sampling_mixes_two_scans(sampling, trained, tmp_path, monkeypatch):
    run, reads = Run(trained), []
    job = SimpleNamespace(settings=Settings(sampling=sampling, rand_aug=False), atlases=Atlases(run))
    monkeypatch.setattr(Each, "has", lambda self, scan: True)
    monkeypatch.setattr(
        Each,
        "read",
        lambda self, scan, key: reads.append(scan) or np.zeros((4, 4, 4, 3 if "field" in key else 1), np.float32),
    )
    example = synthesised(job, Patches(run, job.atlases), *(Each(name, [0, 1, 2], dict, 1, tmp_path) for name in "ab"))
    for seed in range(12):
        example(np.random.default_rng(seed))
    assert (reads[::2] == reads[1::2]) == (sampling == "coupled") and len(set(reads)) == 3


@pytest.mark.parametrize(
    ("changes", "real"),
    [({"cgd_from": 2}, [False, True]), ({"cgd_from": 1}, [True, True]), ({"cgd_weight": 0.0}, [False, False])],
)
def test_real_scans_join_from_their_iteration_and_the_patches_stay_as_many(changes, real, trained, monkeypatch):
    run = Run(trained)
    run.record = replace(run.record, settings=replace(run.settings, iterations=2, seg_steps=5, style="none", **changes))
    shapes = {"field": (4, 4, 4, 3), "confidence": (4, 4, 4, 1), "classes": run.space.shape, "trust": (1,)}
    monkeypatch.setattr(Each, "has", lambda self, scan: True)
    monkeypatch.setattr(
        Each,
        "read",
        lambda self, scan, key: np.zeros(shapes[key.rstrip("01")], np.uint8 if key == "classes" else np.float32),
    )
    job = Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run), Cluster("single"))
    fits = [stage for stage in styleseg_v2.stages(job) if stage.kind == "segmenter"]
    assert ["real" in fit.examples(np.random.default_rng(0)) for fit in fits] == real
    assert [fit.steps for fit in fits] == [5 if one else 10 for one in real]


@pytest.mark.parametrize("given, last", [({}, "segmentation 3"), ({"iterations": 3}, "registration 3")])
def test_only_iterations_that_were_asked_for_are_all_run_whole(given, last, trained, monkeypatch):
    run = Run(trained)
    run.record = replace(run.record, settings=resolve(given))
    monkeypatch.setattr(Each, "has", lambda self, scan: True)
    job = Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run), Cluster("single"))
    stages = {stage.name: stage for stage in styleseg_v2.stages(job)}
    assert list(stages)[-1] == last
    for steadiness, stops in ((0.97, False), (0.99, not given)):
        monkeypatch.setattr(Teachers, "scans", [0])
        monkeypatch.setattr(np, "load", lambda *_, value=steadiness, **__: np.array([value]))
        assert stages["labelling 2"].is_last() == stops


def test_lessons_share_a_phases_steps_and_each_learns_from_the_newest_labels(trained, monkeypatch):
    run, taught_by = Run(trained), []
    run.record = replace(run.record, settings=resolve({"lessons": 2, "seg_steps": 10, "seg_rate": 1.0}))
    monkeypatch.setattr(styleseg_v2, "styled", lambda job, patches, warps, weak, *_, **__: taught_by.append(weak))
    job = Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run), Cluster("single"))
    stages = list(styleseg_v2.stages(job))
    fits = [stage for stage in stages if stage.kind == "segmenter"]
    assert [(fit.name.split()[1], fit.steps) for fit in fits] == [("1", 20), ("2.1", 5), ("2", 5), ("3.1", 5), ("3", 5)]
    assert [fit.rate**-2 for fit in fits] == pytest.approx([1, 2, 3, 4, 5])
    labellings = [stage.name for stage in stages if stage.kind == "labelling"]
    assert [weak.stage.name for weak in taught_by[1:]] == labellings
    assert len(set(labellings)) == 4


def test_a_later_iteration_keeps_its_share_of_the_last_ones_weights(trained):
    run = Run(trained)
    run.record = replace(run.record, settings=replace(run.settings, kept_share=0.25, calibrate=False))
    segmenter = Segmenter(Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run), Cluster("single")))
    last, new = run.load_model("stages/segmentation-1").head.kernel.numpy(), segmenter.model.head.kernel.numpy()
    segmenter.fit(1, None).finish()
    assert np.array_equal(segmenter.model.head.kernel.numpy(), new)
    segmenter.fit(2, None).finish()
    assert segmenter.model.head.kernel.numpy() == pytest.approx(0.25 * last + 0.75 * new, abs=1e-6)


def test_a_continued_run_keeps_its_share_of_its_parents_weights(trained, tmp_path):
    parent = Run(trained)
    settings = replace(parent.settings, kept_share=0.25, calibrate=False)
    record = replace(parent.record, settings=settings, ancestry=(Ancestor(parent.outcome.id, str(trained)),))
    arrays = {path.stem: parent.array(path.stem) for path in (trained / "atlas").glob("*.npy")}
    run = Run.create(tmp_path, record, arrays, parent)
    segmenter = Segmenter(Job(run, Cohort(run, run.split.train, labelled=False), Atlases(run), Cluster("single")))
    old, new = parent.load_model("segmenter").head.kernel.numpy(), segmenter.model.head.kernel.numpy()
    segmenter.fit(1, None).finish()
    assert segmenter.model.head.kernel.numpy() == pytest.approx(0.25 * old + 0.75 * new, abs=1e-6)


@pytest.mark.parametrize(
    ("varied", "trust", "least", "most"),
    [(False, 0.0, 0.0, 0.1), (False, 1.0, 0.9, 1.0), (True, 0.0, 0.0, 0.6), (True, 1.0, 0.0, 1.0)],
)
def test_the_range_of_a_styles_strength(varied, trust, least, most):
    warped, rng = tf.ones((1, 4, 4, 4, 1)), np.random.default_rng(0)
    settings, trust = Settings(varied_style=varied), trust * warped
    strengths = [np.mean(restyled(settings, warped, 2 * warped, trust, rng)) - 1 for _ in range(300)]
    assert (min(strengths), max(strengths)) == pytest.approx((least, most), abs=0.05)
