"""Make a figure for a paper."""

from collections.abc import Sequence
from pathlib import Path

from data_util.console import say
from data_util.errors import InputError, suggestion, warn
from data_util.formats.label_maps import read_segments
from data_util.formats.options import VoxelSize, as_one_option
from styleseg.figures import GROUPS, KINDS, SLICES, SURFACES
from styleseg.figures.saving import PaperFigure, check_format, save
from styleseg.results import illustrations
from styleseg.results.given import open_given
from styleseg.results.illustrations import Shown
from styleseg.results.update import bring_up_to_date
from styleseg.runtime.arguments import PathLike, listed
from styleseg.study.opening import open_study
from styleseg.study.snapshot import Snapshot


def figure(
    labels: PathLike,
    kind: str = SLICES,
    *,
    scan: PathLike | None = None,
    truth: PathLike | None = None,
    structures: str | Sequence[str] = (),
    label_names: PathLike | None = None,
    out: PathLike | Sequence[PathLike] | None = (),
    orientation: str | None = None,
    voxel_scale: float | None = None,
    volume: int | None = None,
    voxel_size: VoxelSize | None = None,
) -> PaperFigure:
    """A Matplotlib figure of a folder of predictions, or of one label map. It is also saved to each file in `out`.

    The arguments are the options of `styleseg figure`. With `out` None, it is saved where that command would save it.
    """
    if kind not in KINDS:
        raise InputError(f"{kind} is not a kind of figure. {suggestion(kind, KINDS)}")
    paths, true = [Path(one) for one in listed(out or ())], Path(truth) if truth else None
    for path in paths:
        check_format(path)
    reading, source = as_one_option(orientation, voxel_scale, volume, voxel_size), Path(labels)
    if source.is_dir() and (study := open_study(source)).exists:
        if label_names:
            raise InputError(
                f"{labels} keeps its own names. Change them with: styleseg review {labels} --label-names FILE"
            )
        for problem in bring_up_to_date(study):
            warn(problem)
        name, drawn = illustrations.of_a_study(
            Snapshot.of(study), kind, str(scan) if scan else None, listed(structures), true
        )
    else:
        shown = _one_label_map(source, kind, scan, label_names, reading)
        name, drawn = f"{shown.name}-{kind}", illustrations.of_a_scan(shown, kind, listed(structures), true)
    folder = (source if source.is_dir() else source.parent) / "figures"
    for path in [folder / f"{name}.{ending}" for ending in ("png", "pdf")] if out is None else paths:
        save(drawn, path)
        say(f"Wrote {path}.")
    return drawn


def _one_label_map(
    source: Path, kind: str, scan: PathLike | None, names: PathLike | None, reading: str | None
) -> Shown:
    if kind == GROUPS:
        raise InputError(
            f"{source} holds no predictions of StyleSeg. For other label maps, styleseg compare draws the groups."
        )
    if not scan and kind != SURFACES:
        raise InputError(f"{source} is not a folder of StyleSeg's predictions. Give its scan's file as --scan.")
    given = open_given(source, Path(scan) if scan else None, read_segments(Path(names)) if names else [], (), reading)
    if len(given.cases) > 1:
        raise InputError(f"{source} holds {len(given.cases)} label maps. Give one of them.")
    return Shown(given.cases[0].name, *given.read(given.cases[0]), given.table, {}, reading)
