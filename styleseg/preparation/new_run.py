"""Prepare a run that is trained from scratch."""

from collections.abc import Sequence
from pathlib import Path

from data_util.datasets.contrasts import Contrasts
from data_util.datasets.layouts import NAMED
from data_util.errors import InputError
from styleseg.methods import METHODS, hooks_of
from styleseg.methods.hooks import Found
from styleseg.planning import checks, sources
from styleseg.planning.design import design
from styleseg.planning.presets import resolve
from styleseg.preparation.inputs import Definition, Given, Prepared, Scans
from styleseg.results.labeller import labelled_by
from styleseg.run.folder import RUNS, Run
from styleseg.run.settings import Settings
from styleseg.runtime.arguments import PathLike


def _contrasts(words: Sequence[str], resumed: Path | None) -> Contrasts | None:
    """None leaves it to the dataset's layout. A run that was begun on the first channel alone goes on so."""
    if words:
        return Contrasts.named(words)
    return (
        Contrasts()
        if resumed and (resumed / "run.json").is_file() and not Run(resumed).record.contrasts.names
        else None
    )


def prepare(scans: Scans, defined: Definition, given: Given, out: PathLike | None, overwrite: bool) -> Prepared:
    method, orientation, lesions = resolve(given).method, defined.orientation, defined.lesions
    hooks = hooks_of(method)
    has_lesion_options = defined.anatomy_from or defined.lesion_id is not None
    if hooks.takes_extra_set != bool(lesions) or (has_lesion_options and not lesions):
        raise InputError(
            "--method anatomy-lesion and --lesions go together, and --lesion-id and --anatomy-from need them. "
            "Give both."
        )
    labeller = Run.open(defined.anatomy_from) if defined.anatomy_from else None
    if not (source := scans.dataset or labeller):
        raise InputError(f"--dataset is missing. Give a folder, or one of {', '.join(NAMED)}.")
    name = (source.folder if isinstance(source, Run) else Path(source)).resolve().name
    folder = Path(out) if out else RUNS / (name if method == Settings.method else f"{name}-{method}")
    contrasts = _contrasts(defined.contrasts, None if overwrite else folder)
    if hooks.takes_extra_set:
        if contrasts and contrasts.names:
            raise InputError(f"{method} learns anatomy from one contrast. Leave --contrasts out.")
        contrasts = Contrasts()
    data = sources.open_source(source, scans.data_dir, scans.atlases, defined.label_names, defined.merge, contrasts)
    if defined.register_contrasts and not data.contrasts.names:
        raise InputError("--register-contrasts needs several contrasts. Name them, as in --contrasts t2,adc.")
    chosen = sources.named_atlases(data, scans.atlases, scans.labels, scans.frames)
    data = sources.left_out(data, scans.leave_out)
    if labeller:
        data, own = labelled_by(labeller, data, orientation)
        chosen = chosen or own
    extra = hooks.extra_set(Path(lesions), orientation) if lesions else Found()
    split = checks.check(data, chosen, extra, METHODS[method].one_shot, orientation)
    return Prepared(
        folder=folder,
        design=lambda settings: design(
            data, split, settings, orientation, defined.lesion_id, defined.register_contrasts
        ),
        is_published=bool(data.published),
    )
