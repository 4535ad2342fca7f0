"""Measure any label maps, and compare groups of scans."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from data_util.console import say
from data_util.datasets.participants import Participants, joined
from data_util.errors import InputError, suggestion, warn
from data_util.files.atomic import write_text
from data_util.files.text import write_csv
from data_util.formats.label_maps import read_segments
from data_util.formats.options import VoxelSize, as_one_option
from data_util.labels.regions import ALL
from styleseg import __version__
from styleseg.analysis import wording
from styleseg.analysis.design import Question
from styleseg.analysis.groups import Answer, answered
from styleseg.results import given
from styleseg.results.comparison import members_of, write_comparison
from styleseg.results.update import bring_up_to_date
from styleseg.run.unpacking import METHODS_TEXT
from styleseg.runtime.arguments import PathLike, listed, words_of
from styleseg.scoring import tables
from styleseg.scoring.summary import Row
from styleseg.study import asking
from styleseg.study.opening import open_study
from styleseg.study.requests import COMPARISON, GROUPS
from styleseg.study.snapshot import Snapshot
from styleseg.study.store import Study

MEASURED, WHOLE = "measurements", "All structures"
MARKER = ".measured"  # shows that a folder's tables are ours to replace


def _out_for(labels: Path, out: PathLike | None) -> Path:
    folder = Path(out) if out else (labels if labels.is_dir() else labels.parent) / MEASURED
    names = ("measurements.csv", "volumes.csv", COMPARISON, GROUPS, METHODS_TEXT)
    if not (folder / MARKER).exists() and (taken := next((name for name in names if (folder / name).exists()), None)):
        raise InputError(
            f"{folder / taken} was not written by this command, and would be replaced. Give another --out."
        )
    return folder


def _measure_given(
    found: given.Given, folder: Path, participants: PathLike | None, question: Question | None
) -> tuple[list[Row], Answer | None]:
    table = (
        joined(Participants.read(Path(participants)), {one.name: one.image for one in found.cases})
        if participants
        else None
    )
    for message in table.warnings if table else ():
        warn(message)
    rows = given.measure_all(found)
    answer = answered(question, given.members_of(found, rows), table) if question and table else None
    write_text(folder / MARKER, "")
    for name, content in given.tables_of(rows, table).items():
        write_csv(folder / name, content)
    write_comparison(folder, answer)
    measuring = (
        f"The structures in {len(rows)} label maps were measured with StyleSeg {__version__}, each on its own grid."
    )
    write_text(
        folder / METHODS_TEXT, " ".join([measuring, *([wording.paragraph(answer, False)] if answer else [])]) + "\n"
    )
    return [row for own in rows.values() for row in own], answer


def measure(
    labels: PathLike,
    *,
    scans: PathLike | None = None,
    out: PathLike | None = None,
    label_names: PathLike | None = None,
    regions: PathLike | Sequence[PathLike] = (),
    participants: PathLike | None = None,
    orientation: str | None = None,
    voxel_scale: float | None = None,
    volume: int | None = None,
    voxel_size: VoxelSize | None = None,
) -> list[Row]:
    """Measure label maps from any program. Gives the rows of measurements.csv as dictionaries.

    The arguments are the options of `styleseg measure`. Bad input raises `InputError`.
    """
    reading, folder = as_one_option(orientation, voxel_scale, volume, voxel_size), _out_for(Path(labels), out)
    if Path(labels).is_dir() and open_study(Path(labels)).exists:
        raise InputError(
            f"{labels} holds StyleSeg's predictions, which are measured already. Update its tables with: "
            f"styleseg review {labels}"
        )
    named = read_segments(Path(label_names)) if label_names else []
    found = given.open_given(Path(labels), Path(scans) if scans else None, named, listed(regions), reading)
    rows = _measure_given(found, folder, participants, None)[0]
    say(f"The tables measurements.csv and volumes.csv are in {folder}.")
    return rows


def _in_a_study(study: Study, question: Question, participants: PathLike | None, regions: Sequence[str]) -> Answer:
    """The study remembers the question only once it has been answered."""
    if participants:
        asking.set_participants(study, Participants.read(Path(participants)), Path(participants))
    if regions:
        asking.add_regions(study, regions)
    problems, now = bring_up_to_date(study), Snapshot.of(study)
    if (table := now.join()) is None:
        raise InputError(f"{study.folder} has no table of participants. Give one as --participants.")
    question = _completed(question, table.table, now.requests.question)
    answer = answered(question, members_of(now), table)
    if question != now.requests.question:
        study.change_requests(question=question)
        problems = bring_up_to_date(study)
    for message in [*problems, *now.cautions(), *table.warnings]:
        warn(message)
    return answer


def _completed(question: Question, table: Participants, earlier: Question | None = None) -> Question:
    """With no option at all, the earlier question holds. With no column of groups, one that is called so."""
    if question == Question("") and earlier:
        return earlier
    usual = [title for title in table.columns if title.casefold() in ("group", "groups")]
    if not (by := question.by or next(iter(usual), "")):
        raise InputError(
            f"--by is missing. Give the column of {table.source} that has the groups. {suggestion('', table.columns)}"
        )
    return replace(question, by=by)


def compare(
    labels: PathLike,
    *,
    participants: PathLike | None = None,
    by: str = "",
    groups: str | Sequence[str] = (),
    covariates: str | Sequence[str] = (),
    normalise: str = "",
    subject: str = "",
    regions: PathLike | Sequence[PathLike] = (),
    label_names: PathLike | None = None,
    out: PathLike | None = None,
    orientation: str | None = None,
    voxel_scale: float | None = None,
    voxel_size: VoxelSize | None = None,
) -> list[Row]:
    """Compare the volumes of groups, in a folder of predictions or of any label maps. Gives comparison.csv's rows.

    The arguments are the options of `styleseg compare`. Bad input raises `InputError`.
    """
    chosen, adjusted = (
        [word.strip() for word in (words_of(one) if isinstance(one, str) else one)] for one in (groups, covariates)
    )
    is_of_the_whole, reading = normalise == ALL, as_one_option(orientation, voxel_scale, None, voxel_size)
    question = Question(by, chosen, adjusted, WHOLE if is_of_the_whole else normalise, subject)
    sources, study = [*listed(regions), *[ALL] * is_of_the_whole], open_study(Path(labels))
    if study.exists:
        if out or reading:
            raise InputError(
                f"{labels} holds StyleSeg's predictions, and keeps its own tables and geometry. Leave out --out and "
                "any option for reading files."
            )
        if label_names:
            asking.rename(study, Path(label_names))
        answer, folder = _in_a_study(study, question, participants, sources), study.folder
    elif not participants:
        raise InputError("--participants is missing. Give a table with a row for each scan, as in: scan,group,age")
    else:
        question, folder = _completed(question, Participants.read(Path(participants))), _out_for(Path(labels), out)
        named = read_segments(Path(label_names)) if label_names else []
        found = _measure_given(
            given.open_given(Path(labels), None, named, sources, reading), folder, participants, question
        )[1]
        assert found is not None
        answer = found
        _draw(answer, folder)
    _show(answer, folder, study.exists)
    return answer.rows


def _draw(answer: Answer, folder: Path) -> None:
    """Other programs' label maps have no record, from which the figure could be drawn later."""
    from styleseg.figures.saving import save  # Matplotlib is slow to load.
    from styleseg.figures.volumes import volumes_figure

    figure = volumes_figure(answer, ())
    for kind in ("png", "pdf"):
        save(figure, folder / f"groups.{kind}")


def _show(answer: Answer, folder: Path, has_flags: bool) -> None:
    for note in answer.notes:
        warn(note)
    tables.show(
        f"The scans by {answer.question.by}",
        [{key.replace("_", " "): value for key, value in row.items()} for row in answer.counts],
    )
    tables.show(f"Each group minus {answer.groups[0]}", wording.readable(answer))
    say(wording.paragraph(answer, has_flags))
    say(f"The table is in {folder / COMPARISON}, and this paragraph in {METHODS_TEXT}.")
