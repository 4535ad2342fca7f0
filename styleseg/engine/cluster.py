"""Pick a tf.distribute strategy, and let its workers agree and wait for each other."""

import functools
import json
import os
from collections.abc import Sequence

from data_util.errors import InputError
from styleseg.engine.slurm import current_step

import tensorflow as tf


def _resolver() -> tf.distribute.cluster_resolver.ClusterResolver | None:
    """The cluster that TF_CONFIG or srun describes, if it has more than one process."""
    resolvers = tf.distribute.cluster_resolver
    try:
        if jobs := json.loads(os.environ.get("TF_CONFIG") or "{}").get("cluster"):
            several = sum(len(jobs.get(job, ())) for job in ("chief", "worker")) > 1
            return resolvers.TFConfigClusterResolver() if several else None
    except (ValueError, AttributeError) as error:
        raise InputError("TF_CONFIG is not a JSON description of a cluster. Mend or unset it.") from error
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


class Cluster:
    """`choice` is auto, single, mirrored or multi-worker. Worker 0 is the chief."""

    def __init__(self, choice: str = "auto") -> None:
        resolver = _resolver() if choice in ("auto", "multi-worker") else None
        self.worker, self.workers = 0, 1
        if resolver is not None:
            self.strategy = tf.distribute.MultiWorkerMirroredStrategy(resolver)
            jobs = resolver.cluster_spec().as_dict()
            self.workers = sum(len(jobs.get(job, ())) for job in ("chief", "worker"))
            self.worker = resolver.task_id + (resolver.task_type == "worker" and "chief" in jobs)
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

    @property
    def chief(self) -> bool:
        return self.worker == 0

    def mean(self, values: Sequence[float] = (0.0,)) -> list[float]:
        """The mean over the workers. None returns until all have called it, so it also serves as a barrier."""
        if self.workers == 1:
            return list(values)
        return (self._sum(tf.constant(values, tf.float32)).numpy() / self.replicas).tolist()
