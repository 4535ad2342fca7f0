"""A model with its loss and optimiser, and the distributed step that trains it."""

from collections.abc import Callable, Sequence

from network.fused import compiled
from network.gpu import has_gpu
from network.optimizers import make_optimizer
from styleseg.engine.cluster import Cluster
from styleseg.engine.stages import Example

import keras
import tensorflow as tf


def _failing_together(gradients: list[tf.Tensor]) -> list[tf.Tensor]:
    """Make every replica's gradients NaN if any has overflowed. Keras's loss scaling checks only the first replica."""
    finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(gradient)) for gradient in gradients])
    overflows = tf.distribute.get_replica_context().all_reduce("SUM", 1 - tf.cast(finite, tf.float32))
    return [gradients[0] + tf.where(overflows > 0, float("nan"), 0.0), *gradients[1:]]


class Learner:
    """`loss` takes a batch, and gives the mean over its examples. Make it inside the strategy's scope.

    It trains `variables`, or else all of the model's. The model's file is named `saved_as`, or else `name`.
    """

    def __init__(
        self,
        name: str,
        model: keras.Model,
        loss: Callable[[Example], tf.Tensor],
        optimizer: str,
        cluster: Cluster,
        variables: Sequence[keras.Variable] | None = None,
        saved_as: str | None = None,
    ) -> None:
        self.saved_as = saved_as or name
        self.name, self.model, self.loss, self.cluster = name, model, loss, cluster
        self.trained = list(variables or model.trainable_variables)
        self._inner = self.optimizer = make_optimizer(optimizer)
        self.skips_overflows = model.compute_dtype == "float16"
        if self.skips_overflows:  # Without loss scaling, small gradients would round to zero.
            self.optimizer = keras.optimizers.LossScaleOptimizer(self.optimizer)
        self.optimizer.build(self.trained)
        self._gradients = compiled(self.gradients) if has_gpu() else self.gradients
        self._step = tf.function(self._distributed_step, autograph=False)

    @property
    def variables(self) -> list[keras.Variable]:
        """All that a checkpoint must hold, dropout's random state included."""
        return [*self.model.variables, *self.optimizer.variables]

    def gradients(self, batch: Example) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """This replica's share of the global batch's loss, and its gradients."""
        with tf.GradientTape() as tape:
            loss = self.loss(batch) / self.cluster.replicas
            scaled = self.optimizer.scale_loss(loss)
        gradients = tape.gradient(scaled, self.trained)
        return loss, [tf.zeros(v.shape) if g is None else g for g, v in zip(gradients, self.trained, strict=True)]

    def _distributed_step(self, batches: Example) -> tf.Tensor:
        def on_replica(batch: Example) -> tf.Tensor:
            loss, gradients = self._gradients(batch)
            self.optimizer.apply(_failing_together(gradients) if self.skips_overflows else gradients, self.trained)
            return loss

        return self.cluster.strategy.reduce("SUM", self.cluster.strategy.run(on_replica, (batches,)), None)

    def step(self, batches: Sequence[Example], rate: float) -> float:
        """One update from one batch for each of this worker's replicas. Gives the loss before it."""
        self._inner.learning_rate.assign(rate)
        spread = self.cluster.strategy.experimental_distribute_values_from_function(
            lambda replica: batches[replica.replica_id_in_sync_group % len(batches)]
        )
        return float(self._step(spread))
