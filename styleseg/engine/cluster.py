"""Pick a tf.distribute strategy, and let its workers agree and wait for each other."""

import functools
import json
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from data_util.errors import InputError, some, warn
from network.gpu import has_gpu
from styleseg.engine.roll_call import QUIET_WAIT, roll_call
from styleseg.engine.slurm import current_step, under_a_pty

import tensorflow as tf

TO_START, TO_START_UNDER_A_PTY, LONGEST_WAIT = 180.0, 40.0, 6 * 3600.0  # seconds
_LOST = (tf.errors.UnavailableError, tf.errors.AbortedError, tf.errors.DeadlineExceededError, tf.errors.CancelledError)


def _resolver() -> tf.distribute.cluster_resolver.ClusterResolver | None:
    """The cluster that TF_CONFIG or srun describes, if it has more than one process."""
    resolvers = tf.distribute.cluster_resolver
    try:
        if jobs := json.loads(os.environ.get("TF_CONFIG") or "{}").get("cluster"):
            several = sum(len(jobs.get(job, ())) for job in ("chief", "worker")) > 1
            return resolvers.TFConfigClusterResolver() if several else None
    except (ValueError, AttributeError) as error:
        raise InputError("TF_CONFIG is not a JSON description of a cluster. Correct or unset it.") from error
    if step := current_step():
        gpus = step.own(tf.config.list_physical_devices("GPU"))
        if gpus:
            tf.config.set_visible_devices(gpus, "GPU")
        spec = tf.train.ClusterSpec({"worker": step.addresses})
        return resolvers.SimpleClusterResolver(
            spec, task_type="worker", task_id=step.task, num_accelerators={"GPU": len(gpus)}, rpc_layer="grpc"
        )
    return None


@functools.cache
def _mirrored() -> tf.distribute.Strategy:
    """One for the whole process: a second would reuse the first one's collective keys, and fail."""
    return tf.distribute.MirroredStrategy(
        tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")
    )


def communication() -> tf.distribute.experimental.CommunicationOptions:
    """Left to itself, TensorFlow sends the gradients of several workers' GPUs through the host."""
    kinds = tf.distribute.experimental.CommunicationImplementation
    kind = kinds.NCCL if has_gpu() else kinds.AUTO
    return tf.distribute.experimental.CommunicationOptions(timeout_seconds=LONGEST_WAIT, implementation=kind)


class Cluster:
    """`choice` is auto, single, mirrored or multi-worker. Worker 0 is the chief."""

    def __init__(self, choice: str = "auto") -> None:
        resolver = _resolver() if choice in ("auto", "multi-worker") else None
        self.worker, self.workers, self._others = 0, 1, ""
        if resolver is not None:
            jobs = resolver.cluster_spec().as_dict()
            addresses = [*jobs.get("chief", ()), *jobs.get("worker", ())]
            self.workers = len(addresses)
            self.worker = resolver.task_id + (resolver.task_type == "worker" and "chief" in jobs)
            self._others = some(addresses[: self.worker] + addresses[self.worker + 1 :])
            roll_call(addresses, self.worker, TO_START_UNDER_A_PTY if under_a_pty() else TO_START)
            self.strategy = tf.distribute.MultiWorkerMirroredStrategy(resolver, communication())
        elif choice == "multi-worker":
            raise InputError(
                "--strategy multi-worker found no cluster. Set TF_CONFIG, or start several tasks with srun."
            )
        else:
            mirrored = choice == "mirrored" or (choice == "auto" and len(tf.config.list_logical_devices("GPU")) > 1)
            self.strategy = _mirrored() if mirrored else tf.distribute.get_strategy()
        self.replicas = self.strategy.num_replicas_in_sync
        self.devices = list(self.strategy.extended.worker_devices) if self.replicas > self.workers else [None]
        self._sum = tf.function(lambda x: self.strategy.reduce("SUM", self.strategy.run(tf.identity, (x,)), None))

    @contextmanager
    def _announcing(self) -> Iterator[None]:
        timer = threading.Timer(QUIET_WAIT, warn, [f"waiting for the other workers, at {self._others}."])
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    @contextmanager
    def noticing_losses(self) -> Iterator[None]:
        try:
            yield
        except _LOST as error:
            if self.workers == 1:
                raise
            raise InputError(
                f"one of the other workers, at {self._others}, has stopped or does not answer. "
                "See its log, then restart all workers with the same command. They resume from the last checkpoint."
            ) from error

    @property
    def chief(self) -> bool:
        return self.worker == 0

    def mean(self, values: Sequence[float] = (0.0,)) -> list[float]:
        """The mean over the workers. No worker returns until all have called it, so it also serves as a barrier."""
        if self.workers == 1:
            return list(values)
        with self.noticing_losses(), self._announcing():
            return (self._sum(tf.constant(values, tf.float32)).numpy() / self.replicas).tolist()
