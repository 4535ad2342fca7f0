import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from network.filters import box_sum
from network.precision import precision
from network.unet import UNet
from network.warp import warp
from styleseg import InputError
from styleseg.engine import devices
from styleseg.engine.cluster import Cluster, _resolver, communication
from styleseg.engine.learner import Learner
from styleseg.engine.slurm import current_step, hosts_in
from styleseg.methods.parts.segmenter import PatchLoss
from styleseg.run.settings import SegmentationLoss
from tests.support import ROOT, finish, smooth_noise, worker_environments

import keras
import tensorflow as tf


def learner(cluster, policy="float32", dropout=0.0):
    keras.utils.set_random_seed(0)
    with cluster.strategy.scope(), precision(policy):
        model = UNet(2, (4, 6), (1, 1), dropout=dropout)
        return Learner("segmenter", model, PatchLoss(model, SegmentationLoss()), "muon", cluster)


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


def test_an_overflow_on_the_second_replica_makes_both_skip_the_step():
    half = learner(Cluster("mirrored"), "mixed_float16")
    half.loss = lambda batch, loss=half.loss: loss(batch) * batch["gain"]
    before, scale = half.model.get_weights(), float(half.optimizer.dynamic_scale.numpy())
    half.step([batch(0) | {"gain": tf.constant(1e-3)}, batch(1) | {"gain": tf.constant(1e9)}], 0.02)
    assert all(map(np.array_equal, before, half.model.get_weights()))
    assert half.optimizer.dynamic_scale.numpy() == scale / 2
    half.step([batch(seed) | {"gain": tf.constant(1e-3)} for seed in (0, 1)], 0.02)
    assert not np.array_equal(before[0], half.model.get_weights()[0]) and np.isfinite(half.model.head.kernel).all()


def test_two_workers_skip_an_overflow_together():
    script = """
from tests.styleseg.engine.test_distribution import *
half = learner(Cluster("multi-worker"), "mixed_float16")
half.loss = lambda batch, loss=half.loss: loss(batch) * batch["gain"]
for gain in (1e9 if half.cluster.worker else 1e-3, 1e-3):
    half.step([batch(0) | {"gain": tf.constant(gain)}], 0.02)
print("steps", half.optimizer.iterations.numpy(), np.isfinite(half.model.head.kernel).all())
half.cluster.mean()
"""
    command = [sys.executable, "-c", script]
    pair = [
        subprocess.Popen(command, cwd=ROOT, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        for env in worker_environments()
    ]
    try:
        assert all("steps 1 True" in finish(process) for process in pair)
    finally:
        pair[1].kill()


def test_a_field_of_nan_gives_a_loss_of_nan_and_no_crash():
    assert np.isnan(warp(tf.ones((1, 4, 5, 6, 1)), tf.fill((1, 4, 5, 6, 3), np.nan))).all()


def test_sums_are_compiled_for_true_float32():
    function = tf.function(lambda x: box_sum(x, 9), jit_compile=True)
    program = function.experimental_get_compiler_ir(tf.ones((1, 4, 5, 6, 1)))("hlo")
    assert program.count("operand_precision={highest,highest}") == 3


def test_a_driver_without_a_gpu_is_announced(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(devices, "has_gpu", lambda: False)
    monkeypatch.setattr(devices, "DRIVER_SIGNS", [tmp_path])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    devices.warn_of_an_unused_gpu("fast")
    assert not caplog.text
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    devices.warn_of_an_unused_gpu("fast")
    assert "the fast preset runs on the CPU" in caplog.text


def under_slurm(monkeypatch, **variables):
    for name, value in ({"JOB_ID": 3} | variables).items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def test_slurm_describes_the_cluster_in_its_own_order(monkeypatch):
    under_slurm(monkeypatch, STEP_NUM_TASKS=2, PROCID=1, STEP_NODELIST="gpu[9-10]", STEP_TASKS_PER_NODE="1(x2)")
    resolver = _resolver()  # It only reads the variables; nothing connects.
    assert resolver.cluster_spec().as_dict() == {"worker": ["gpu9:20048", "gpu10:20048"]} and resolver.task_id == 1
    assert hosts_in("r[1-2]n[09-10],login,x[3,5]") == ["r1n09", "r1n10", "r2n09", "r2n10", "login", "x3", "x5"]


def test_tasks_on_one_node_get_their_own_gpus_and_ports(monkeypatch):
    under_slurm(monkeypatch, STEP_NUM_TASKS=4, STEP_NODELIST="b,a", STEP_TASKS_PER_NODE="2(x2)")
    under_slurm(monkeypatch, PROCID=2, NODEID=0, LOCALID=1)  # as when ranks go round the nodes
    step = current_step()
    assert (step.addresses[step.task], step.own("wxyz"), step.own("w")) == ("b:20049", ["y", "z"], ["w"])
    under_slurm(monkeypatch, GPUS_PER_TASK=2)
    assert step.own("yz") == ["y", "z"]


@pytest.mark.parametrize(
    "variables, expected",
    [
        ({"GPU_BIND": "none"}, "yz"),
        ({"GPU_BIND": "verbose,none", "GPUS_PER_TASK": 2}, "yz"),
        ({"TRES_BIND": "gres/gpu:none"}, "yz"),
        ({"TRES_BIND": "gres/nic:closest"}, "yz"),
        ({"GPU_BIND": "closest"}, "wxyz"),
        ({"TRES_BIND": "gres/gpu:per_task:2"}, "wxyz"),
    ],
)
def test_only_a_real_binding_leaves_the_gpus_to_slurm(variables, expected, monkeypatch):
    under_slurm(monkeypatch, STEP_NUM_TASKS=2, STEP_NODELIST="a", STEP_TASKS_PER_NODE="2", PROCID=1, **variables)
    assert current_step().own("wxyz") == list(expected)


def test_the_shell_of_a_pty_trains_alone_and_a_step_started_from_it_does_not(monkeypatch, caplog):
    under_slurm(monkeypatch, STEP_NUM_TASKS=4, STEP_NODELIST="a", STEP_TASKS_PER_NODE="4", PROCID=0, PTY_PORT=1)
    assert len(current_step().addresses) == 4
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(isatty=lambda: True))
    assert current_step() is None and "srun --pty" in caplog.text


def test_workers_with_gpus_ask_for_nccl(monkeypatch):
    assert communication().implementation.name == "AUTO"
    monkeypatch.setattr("styleseg.engine.cluster.has_gpu", lambda: True)
    assert communication().implementation.name == "NCCL"


@pytest.mark.parametrize("worker", [0, 1])
def test_a_wait_for_a_worker_that_never_starts_names_it_and_ends(worker, monkeypatch, caplog):
    monkeypatch.setenv("TF_CONFIG", described := worker_environments()[worker]["TF_CONFIG"])
    monkeypatch.setattr("styleseg.engine.roll_call.QUIET_WAIT", 0.1)
    monkeypatch.setattr("styleseg.engine.cluster.TO_START", 0.6)
    other = json.loads(described)["cluster"]["worker"][1 - worker]
    with pytest.raises(InputError, match=f"at {other} have not answered.*--strategy single"):
        Cluster()
    assert f"waiting for the workers at {other}" in caplog.text


def test_a_lost_worker_is_an_error_that_says_how_to_go_on():
    cluster = Cluster("single")
    cluster.workers, cluster._others = 2, "b:1"
    with pytest.raises(InputError, match="at b:1, has stopped.*same command"), cluster.noticing_losses():
        raise tf.errors.UnavailableError(None, None, "gone")


def test_several_workers_need_a_cluster():
    with pytest.raises(InputError, match="TF_CONFIG"):
        Cluster("multi-worker")
