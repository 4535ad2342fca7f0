"""The one training loop: it runs any method's stages, distributed, with checkpoints and progress."""

import itertools
import math
import signal
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np

from data_util.console import duration, progress, say
from data_util.errors import InputError, warn
from network.gpu import has_gpu
from styleseg.engine import checkpoints
from styleseg.engine.clock import Clock
from styleseg.engine.cluster import Cluster
from styleseg.engine.stages import Each, Example, Fit, Stage
from styleseg.run.folder import Run, inherited_model, stage_model
from styleseg.run.size import is_large
from styleseg.runtime.ahead import ahead

import tensorflow as tf

WARM_UP = 20  # steps
FIRST_STEPS = 60  # after which the time is estimated. The first half fill caches, and are up to a half slower
LONGEST_SILENCE = 60  # seconds in one stage, after which the time is estimated from that stage's pace alone
TRAINING_SHARE = 0.97  # of a time budget; the rest is for saving the models
PATIENT_SHARE = 0.3  # of a time budget, after which stages are shortened even if most are not yet timed
SCANS_A_CPU = 2  # that are warped or labelled at once
HISTORY_POINTS = 100  # losses recorded for each stage
OVERFLOWS_IN_A_ROW = 10  # In float16 an overflowing step is skipped, and this many in a row end the training.


def learning_rate(stage: Fit, step: int, done: float, decay: bool) -> float:
    if not decay:
        return stage.rate
    return stage.rate * min(1.0, (step + 1) / WARM_UP) * (0.5 + 0.5 * math.cos(math.pi * done))


class Loop:
    def __init__(self, run: Run, cluster: Cluster, stages: Sequence[Stage], started: float) -> None:
        """`started` is when this process began its work, by `time.monotonic`."""
        self.run, self.stages, self.cluster, self.settings = run, stages, cluster, run.settings.engine
        self.batch_size = self.settings.batch_size or cluster.replicas
        learners = [stage.learner for stage in stages if isinstance(stage, Fit)]
        self.models = {learner.saved_as: learner.model for learner in learners}
        self.variables = list(
            {id(variable): variable for learner in learners for variable in learner.variables}.values()
        )
        for name, model in self.models.items() if run.record.ancestry else ():
            model.set_weights(run.load_model(inherited_model(name)).get_weights())
        self.at = checkpoints.restore(run.checkpoints, self.variables)
        self.clock = Clock(stages)
        self._started, self._origin = started, started - self.at.seconds
        self._saved = time.monotonic()
        self._stopping = self._announced = False

    def __call__(self) -> None:
        if self.cluster.chief and (self.at.stage or self.at.step):
            say(f"Resuming at stage {self.at.stage + 1} of {len(self.stages)}, step {self.at.step}.")
        with self._saving_on_signals():
            while self.at.stage < len(self.stages):
                stage = self.stages[self.at.stage]
                try:
                    self._run_stage(stage)
                except tf.errors.ResourceExhaustedError as error:
                    raise InputError(f"out of memory in {stage.name}. {self._what_to_lower(stage)}") from error
                self.at.stage, self.at.step, self.at.stage_seconds = self.at.stage + 1, 0, 0.0
                self._save()

    def elapsed(self) -> float:
        """Seconds spent on this run, before any resume too."""
        return time.monotonic() - self._origin

    def _run_stage(self, stage: Stage) -> None:
        start = time.monotonic() - self.at.stage_seconds
        done = self._agree(stage, start)
        steps = self._fit(stage, lambda: done) if isinstance(stage, Fit) else self._each(stage)
        unit = "step" if isinstance(stage, Fit) else "scan"
        title = f"[{self.at.stage + 1}/{len(self.stages)}] {stage.name}"
        with progress(title, self.cluster.chief) as show, closing(steps):
            before, paces = time.monotonic(), deque[float](maxlen=30)
            # A run that was stopped just after a stage's last step must not take another.
            for timed, (count, remark) in enumerate(steps if done < 1 else (), start=1):
                self.at.step += count
                paces.append((time.monotonic() - before) / count)
                self.clock.record(stage, paces[-1])
                before = time.monotonic()
                done = self._agree(stage, start)
                if not self._announced and self._can_estimate(stage, timed):
                    self._announce(done)
                left = f", {duration(self._left(done))} left in total" if self._announced else ""
                whole = {"seconds": self.elapsed(), "seconds_left": self._left(done), "is_timed": self._announced}
                show(done, f"{remark}, {statistics.median_low(paces):.2f} s per {unit}{left}", **whole)
                if done >= 1:
                    break
        if isinstance(stage, Fit) and stage.finish:
            stage.finish()
        if isinstance(stage, Fit) and self.cluster.chief:
            self.run.save_model(stage.learner.model, stage_model(stage.name))
        if stage.show and self.cluster.chief:
            stage.show()

    def _agree(self, stage: Stage, start: float) -> float:
        """The share of the stage that is done, the same on every worker. Saves, and stops, when it is time to."""
        now = time.monotonic()
        self.at.stage_seconds = now - start
        is_due = now - self._saved > self.settings.checkpoint_seconds
        timed, stop, due = self.cluster.mean([self._timed(start), float(self._stopping), float(is_due)])
        if stop or due:
            self._save()
        if stop:
            raise KeyboardInterrupt
        counted = self.at.step / stage.steps
        # The clock counts only in the second half of the allowed time, so a run that keeps its pace is repeatable.
        # Even under a tight time budget, each stage takes a few steps.
        late = min(2 * timed - 1, self.at.step / min(stage.steps, 4), 1.0)
        if late > counted and not self.at.was_cut_short and self.cluster.chief:
            warn(
                f"training would not end within the {self.settings.minutes:g} minutes of its budget, so it takes fewer "
                "steps than planned, and is not exactly repeatable. The computer may be slow, or busy with other work. "
                "Without --minutes, training is never cut short."
            )
        self.at.was_cut_short |= late > counted
        return max(counted, late)

    def _timed(self, start: float) -> float:
        """The share of its allowed time that the stage has taken. It is 0 while the pace is too uncertain to act on."""
        budget = TRAINING_SHARE * 60 * self.settings.minutes
        if not budget or not (self.clock.has_timed_most or self.elapsed() > PATIENT_SHARE * budget):
            return 0.0
        return self.at.stage_seconds / self.clock.allowed(self.at.stage, budget - (start - self._origin))

    def _can_estimate(self, stage: Stage, timed_steps: int) -> bool:
        if isinstance(stage, Fit) and timed_steps < min(FIRST_STEPS, stage.steps):
            return False
        return self.clock.has_timed_most or self.at.stage_seconds > LONGEST_SILENCE

    def _announce(self, done: float) -> None:
        self._announced, whole = True, time.monotonic() - self._started + self._left(done)
        if self.cluster.chief:
            say(f"Training will take about {duration(whole)}, estimated from its first steps.")

    def _left(self, done: float) -> float:
        left = self.clock.left(self.at.stage, done)
        return min(left, max(60 * self.settings.minutes - self.elapsed(), 0)) if self.settings.minutes else left

    def _fit(self, stage: Fit, done: Callable[[], float]) -> Generator[tuple[int, str], None, None]:
        index, cluster, losses = self.at.stage, self.cluster, []
        each = self.batch_size // cluster.replicas
        local = cluster.replicas // cluster.workers

        def batch(step: int, replica: int) -> Example:
            slots = range(replica * each, (replica + 1) * each)
            generators = [np.random.default_rng([self.run.settings.seed, index, step, slot]) for slot in slots]
            with tf.device(cluster.devices[replica % local]):
                examples = [stage.examples(generator) for generator in generators]
                return tf.nest.map_structure(lambda *parts: tf.concat(parts, 0), *examples)

        wanted = ((step, cluster.worker * local + at) for step in itertools.count(self.at.step) for at in range(local))
        with closing(ahead(lambda key: batch(*key), wanted, threads=local * (3 if has_gpu() else 1))) as batches:
            while True:
                rate = learning_rate(stage, self.at.step, done(), self.settings.decay)
                loss = stage.learner.step([next(batches).result() for _ in range(local)], rate)
                losses.append(loss)
                patience = OVERFLOWS_IN_A_ROW if stage.learner.skips_overflows else 1
                self._require_finite(len(losses) < patience or any(map(math.isfinite, losses[-patience:])))
                if (self.at.step + 1) % max(stage.steps // HISTORY_POINTS, 1) == 0 and math.isfinite(loss):
                    self.at.history.append((stage.name, self.at.step + 1, loss))
                recent = [one for one in losses[-20:] if math.isfinite(one)] or [loss]
                yield 1, f"step {self.at.step + 1}, loss {np.mean(recent):.3f}"

    def _each(self, stage: Each) -> Generator[tuple[int, str], None, None]:
        """One scan to each GPU at a time, or two to a CPU, whose cores one scan does not keep busy."""
        cluster = self.cluster
        each = 1 if has_gpu() or is_large(self.run.space.shape, len(self.run.table)) else SCANS_A_CPU

        def make(scan: int, device: str | None) -> None:
            if not stage.has(scan):
                with tf.device(device):
                    stage.make(scan)

        with ThreadPoolExecutor(each * len(cluster.devices)) as pool:
            while scans := stage.scans[self.at.step : self.at.step + each * cluster.replicas]:
                list(pool.map(make, scans[cluster.worker :: cluster.workers], each * list(cluster.devices)))
                yield len(scans), f"scan {self.at.step + len(scans)} of {stage.steps}"

    def _require_finite(self, finite: bool) -> None:
        if not finite:
            raise InputError(
                f"training diverged to NaN after step {self.at.step} of stage {self.at.stage + 1}. "
                f"The last good state is kept in {self.run.checkpoints}. Lower reg_rate or seg_rate, or set "
                'precision = "float32", in a --config file, and train into a new folder.'
            )

    def _save(self) -> None:
        self._saved = time.monotonic()
        self.at.seconds = self.elapsed()
        # Every worker checks, or the others would wait for a chief that has stopped.
        self._require_finite(all(np.isfinite(variable.numpy()).all() for variable in self.variables))
        if self.cluster.chief:
            checkpoints.save(self.run.checkpoints, self.at, self.variables)
            self.run.write_history(self.at.history)

    def _what_to_lower(self, stage: Stage) -> str:
        size = "grid" if self.run.settings.space.grid else "max_voxels"
        if isinstance(stage, Fit) and self.run.settings.by_name()[stage.size]:  # With 0, a step takes the whole grid.
            size = stage.size
        batch = "batch_size or " if self.batch_size > self.cluster.replicas else ""
        return f"Lower the setting {batch}{size} in a --config file, and train into a new folder."

    @contextmanager
    def _saving_on_signals(self) -> Iterator[None]:
        """Ctrl-C and SIGTERM let the step finish and save. A second signal stops at once."""

        def request_stop(*_: object) -> None:
            if self._stopping:
                raise KeyboardInterrupt
            self._stopping = True

        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, request_stop) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
