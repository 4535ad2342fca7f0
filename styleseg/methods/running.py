"""Take a planned run through its method's stages, and finish it. Importing this loads TensorFlow."""

import importlib

import numpy as np

from data_util.console import counted, duration, say
from data_util.errors import warn
from data_util.events import emit
from network.precision import precision
from styleseg.engine.cluster import Cluster
from styleseg.engine.devices import device_name, warn_of_an_unused_gpu
from styleseg.engine.loop import Loop
from styleseg.inference.likeness import warn_of_odd_scans
from styleseg.inference.tensors import Atlases
from styleseg.methods import METHODS, hooks_of
from styleseg.methods.examination import examine
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.localiser import Localiser
from styleseg.methods.parts.stored_cascade import placed_by_cascade, stages_of_cascade
from styleseg.run import migrations
from styleseg.run.cohort import Cohort
from styleseg.run.estimated import next_step
from styleseg.run.folder import Run
from styleseg.run.plan import described
from styleseg.run.record import Outcome

import keras


def fit(run: Run, cluster: Cluster, started: float) -> None:
    """`started` is as for `Loop`."""
    settings, hooks = run.settings, hooks_of(run.settings.method)
    cohort = Cohort(run, run.split.train, labelled=not METHODS[settings.method].one_shot)
    extra = Cohort(run, run.split.extra, labelled=True, place=hooks.place_extra)
    if cluster.chief:
        if run.record.plan:
            say(described(run.record.plan))
        grid = " x ".join(map(str, run.space.shape))
        say(
            f"Training {settings.method} ({settings.preset} preset) on {counted(len(cohort), 'scan')}, "
            f"besides {len(run.split.atlases)} with your labels: "
            f"{counted(len(run.table) - 1, 'structure')}, a grid of {grid} voxels, "
            f"{counted(cluster.replicas, 'device')} ({device_name()})."
        )
        warn_of_an_unused_gpu(settings.preset)
    emit("step", name="aligning")
    cohort.prepare(cluster.worker, cluster.workers)
    extra.prepare(cluster.worker, cluster.workers)
    cluster.mean()
    if cluster.chief and not settings.has_localiser:
        found = np.array([cohort.placed(scan).correlation for scan in range(len(cohort))])
        warn_of_odd_scans(cohort.cases, found, run.space.preprocessing.in_a_body)
    emit("step", name="training")
    keras.utils.set_random_seed(settings.seed)
    job = Job(run, cohort, Atlases(run.trained), cluster, extra)
    with cluster.strategy.scope(), precision(settings.engine.precision):
        stages, frozen = [], dict[str, keras.Model]()
        if settings.has_localiser:
            localiser = Localiser(job)
            job, stages = localiser.job, list(localiser.stages())
        elif settings.space.placing == "cascade":
            job, frozen = placed_by_cascade(job)
            stages = stages_of_cascade(job)
        stages += importlib.import_module(f"styleseg.methods.{METHODS[settings.method].module}").stages(job)
    is_older = migrations.has_older_checkpoints(run.record.format)
    loop = Loop(run, cluster, migrations.stages_as_begun(run, stages) if is_older else stages, started)
    if is_older:
        migrations.catch_up(loop)
    loop()
    models = frozen | loop.models
    emit("step", name="examining")
    if cluster.chief:
        for name, model in models.items():
            run.save_model(model, name)
        weights = [array for model in models.values() for array in model.get_weights()]
        sizes = {name: model.count_params() for name, model in models.items()}
        usual = extra or job.cohort
        among = sorted(job.pool) if usual.by_a_network else range(len(usual))  # Only the pool is localised.
        typical, verdict = examine(hooks.predictor(run.trained.with_networks(models)), usual, among)
        run.finish(
            Outcome(
                run.record.run_id(weights), sizes, typical, round(loop.elapsed(), 1), verdict, loop.at.was_cut_short
            )
        )
        say(f"Trained in {duration(loop.elapsed())}. The run is in {run.folder}.")
        emit("trained", run=str(run.folder), id=run.outcome.id, verdict=verdict.finding)
        evidence = ", ".join(f"{name.replace('_', ' ')} {value:.2f}" for name, value in verdict.evidence.items())
        say(f"Verdict without true labels: {verdict.finding} ({evidence}).")
        if verdict.estimate is not None and verdict.about_estimate:
            say(f"{verdict.about_estimate} Next, {next_step(verdict.estimate)}.")
        if run.caution:
            warn(run.caution)
    cluster.mean()
