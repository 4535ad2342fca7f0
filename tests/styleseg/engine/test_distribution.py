import numpy as np
import pytest

from network.precision import precision
from network.unet import UNet
from styleseg import InputError
from styleseg.engine.cluster import Cluster, _resolver
from styleseg.engine.learner import Learner
from styleseg.methods.parts.segmenter import PatchLoss
from styleseg.run.settings import Settings
from tests.support import smooth_noise

import keras
import tensorflow as tf


def learner(cluster, policy="float32", dropout=0.0):
    keras.utils.set_random_seed(0)
    with cluster.strategy.scope(), precision(policy):
        model = UNet(2, (4, 6), (1, 1), dropout=dropout)
        return Learner("segmenter", model, PatchLoss(model, Settings()), "muon", cluster)


def batch(*seeds):
    image = tf.concat([smooth_noise((1, 6, 8, 4, 1), seed) for seed in seeds], 0)
    return {"image": image, "classes": tf.cast(image > 0, tf.int32)}


def test_a_step_on_two_replicas_equals_the_step_on_one():
    one, two = learner(Cluster("single")), learner(Cluster("mirrored"))
    assert two.cluster.replicas == 2
    start = one.model.head.kernel.numpy()
    assert two.step([batch(0), batch(1)], 0.01) == pytest.approx(one.step([batch(0, 1)], 0.01), abs=1e-5)
    assert np.abs(one.model.head.kernel - start).max() > 1e-3
    for ours, theirs in zip(one.trained, two.trained, strict=True):
        if ours.ndim == 2:  # Under normalisation a bias has no gradient, and Adam magnifies its rounding noise.
            np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_each_replica_runs_its_step_under_xla_as_on_gpus(monkeypatch):
    cluster = Cluster("mirrored")
    with monkeypatch.context() as patch:
        patch.setattr("styleseg.engine.learner.has_gpu", lambda: True)
        two = learner(cluster, dropout=0.1)
    losses = [two.step([batch(0), batch(1)], 0.02) for _ in range(15)]
    assert losses[-1] < losses[0] - 0.1


def test_float16_trains_with_loss_scaling():
    half = learner(Cluster("single"), "mixed_float16")
    losses = [half.step([batch(0)], 0.02) for _ in range(15)]
    assert isinstance(half.optimizer, keras.optimizers.LossScaleOptimizer) and losses[-1] < losses[0] - 0.1


def test_slurm_describes_the_cluster(monkeypatch):
    variables = {
        "STEP_NUM_TASKS": "2",
        "PROCID": "1",
        "STEP_NODELIST": "node[1-2]",
        "STEP_TASKS_PER_NODE": "1(x2)",
        "JOB_ID": "3",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    resolver = _resolver()  # It only reads the variables; nothing connects.
    assert resolver.cluster_spec().as_dict() == {"worker": ["node1:20048", "node2:20048"]} and resolver.task_id == 1


def test_several_workers_need_a_cluster():
    with pytest.raises(InputError, match="TF_CONFIG"):
        Cluster("multi-worker")
