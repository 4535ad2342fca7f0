"""Score label maps as the options of eval ask: with regions, and by group."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from data_util.datasets.participants import Participants, joined
from data_util.errors import InputError, some, warn
from data_util.labels.merge import Merge
from data_util.labels.table import LabelTable
from data_util.volume import Segment
from styleseg.analysis.bias import by_group
from styleseg.analysis.design import Member, Question, groups_of, subjects_of
from styleseg.results.given import open_given, regions_from
from styleseg.results.held_out import check_truth
from styleseg.scoring.pairs import Pair, score_pairs
from styleseg.scoring.summary import (
    Row,
)
from styleseg.study.snapshot import Snapshot
from styleseg.study.store import Study


@dataclass(frozen=True)
class Scoring:
    """The options that say how to score. Without `regions` or `participants`, those of the study are used."""

    names: dict[int, str]
    orientation: str | None
    tolerance: float | None
    regions: list[str]
    participants: Participants | None
    by: str

    def rows(self, pairs: Sequence[Pair], table: LabelTable, study: Study) -> list[Row]:
        """`table` has the predictions' names."""
        names = table.names_by_id | self.names
        regions = study.requests().regions_of(table)
        if self.regions:
            known = (
                table
                if len(table) > 1
                else open_given(
                    pairs[0].predicted, None, [Segment(*one) for one in names.items()], (), self.orientation
                ).table
            )
            known = known if len(table) > 1 else LabelTable.of({*known.ids, *names}, known.names_by_id | names, Merge())
            regions = regions_from(self.regions, known)
        rows = score_pairs(pairs, names, table, self.orientation, tolerance=self.tolerance, regions=regions)
        check_truth(pairs, rows, study)
        return rows

    def by_group(self, pairs: Sequence[Pair], rows: Sequence[Row], study: Study) -> list[Row]:
        asked = study.requests()
        if not (self.participants or self.by or asked.question):
            return []
        if (table := self.participants or asked.participants) is None:
            raise InputError("--by needs a table of participants. Give one as --participants.")
        question = (
            asked.question if asked.question and not self.by and not self.participants else Question(self.by or "group")
        )
        scans = {entry.name: Path(entry.image) for entry in Snapshot.of(study).entries}
        found = joined(table, scans | {pair.name: pair.scan or pair.true for pair in pairs})
        if unlisted := [pair.name for pair in pairs if pair.name not in found.rows]:
            warn(f"{table.source} has no row for the scans {some(unlisted, 20)}.")
        subjects = subjects_of(found, question, [Member(pair.name, pair.scan or pair.true, {}) for pair in pairs])
        return by_group([row | {"subject": subjects.get(row["scan"])} for row in rows], *groups_of(found, question))
