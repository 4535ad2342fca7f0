"""What a study keeps of each run, and whether that run's atlas has changed since."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from data_util.datasets.case import Case, file_hash
from data_util.datasets.loading import read_labelled_case
from data_util.errors import InputError, noted
from styleseg.methods import hooks_of
from styleseg.run.folder import Run
from styleseg.run.learned import digests, learned_scans
from styleseg.study.model import AtlasFiles, RunSummary, Scan
from styleseg.study.store import Study
from styleseg.study.training_text import about_training

OLDER_LABELS = "the atlas's labels have changed since this run was trained"
OLDER_NAMES = "the atlas's structures were renamed after this run was trained"


def atlas_files(run: Run) -> list[AtlasFiles]:
    hashes, drawn = run.record.hashes, [case for case in run.split.atlases if case.labels]
    known = [*run.record.atlas_digests, *[("", "")] * len(drawn)]  # An older run has none.
    found = []
    for case, (voxels, names) in zip(drawn, known, strict=False):
        image, labels = str(case.image), str(case.labels)
        found.append(
            AtlasFiles(image, labels, case.frame, hashes.get(labels, ""), voxels, names, hashes.get(image, ""))
        )
    return found


def summary_of(run: Run, learned: list[str] | None = None) -> RunSummary:
    record = run.record
    return RunSummary(
        id=run.outcome.id,
        folder=str(run.folder.absolute()),
        segments=run.table.segments,
        paragraph=about_training(run),
        method=run.settings.method,
        preset=run.settings.preset,
        labels_seen=record.labels_seen,
        one_shot=record.one_shot,
        warning=run.warning,
        caution=run.caution,
        can_go_on=not hooks_of(run.settings.method).takes_extra_set,
        ancestry=[one.id for one in record.ancestry],
        learned=learned or list(learned_scans(run)),
        atlases=atlas_files(run),
        orientation=record.orientation,
        merge=dict(run.table.merge.ids),
        otherwise=run.table.merge.otherwise,
        ignore=run.table.ignore,
        drawn=dict(run.table.drawn),
        opposite=run.table.opposite,
    )


def choose_run(study: Study, run: Run) -> None:
    """Record the run that the next predictions come from."""
    earlier = study.runs(as_trained=True).get(run.outcome.id)
    summary = summary_of(run, earlier.learned if earlier else None)
    if earlier and run.is_packed:  # A packed model does not know where its atlas lies.
        summary = replace(summary, atlases=earlier.atlases or summary.atlases)
    if summary != earlier:
        study.save_run(summary)
    study.change_requests(run=summary.id)


@functools.lru_cache(maxsize=16)
def _digests_now(atlas: AtlasFiles, orientation: str | None, _hash: str) -> tuple[str, str]:
    try:
        with noted(quiet=True):
            case = Case("", Path(atlas.image), Path(atlas.labels), frame=atlas.frame)
            return digests(read_labelled_case(case, orientation)[1])
    except InputError:
        return "unreadable", "unreadable"


def changes_to(atlases: list[AtlasFiles], orientation: str | None) -> str:
    """OLDER_LABELS, OLDER_NAMES or nothing. A file that was only saved again, or given other colours, is the same."""
    found = ""
    for atlas in atlases:
        path = Path(atlas.labels)
        if not (path.is_absolute() and path.exists()) or (hashed := file_hash(path)) == atlas.hash:
            continue
        voxels, names = _digests_now(atlas, orientation, hashed)
        if voxels != atlas.voxels:
            return OLDER_LABELS
        found = found or (OLDER_NAMES if names != atlas.names else "")
    return found


def has_older_correction(scan: Scan, runs: Mapping[str, RunSummary]) -> bool:
    """Whether the scan was reviewed under other labels of the atlas, and nobody has chosen to keep that review."""

    def first_atlas(run: str) -> set[str]:
        atlases = runs[run].atlases[:1] if run in runs else []
        return {value for atlas in atlases for value in (atlas.hash, atlas.voxels) if value}

    if scan.reviewed is None or not scan.is_predicted or scan.prediction.run in scan.reviewed.runs:
        return False
    now = first_atlas(scan.prediction.run)
    is_same_atlas = any(not now or not then or now & then for then in map(first_atlas, scan.reviewed.runs))
    return not is_same_atlas or set(scan.reviewed.structures) != set(scan.prediction.structures)
