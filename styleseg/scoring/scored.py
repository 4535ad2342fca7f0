"""The scores of one run by one route, and their CSV files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from styleseg.scoring import tables
from styleseg.scoring.agreement import agreements
from styleseg.scoring.summary import Row, by_scan, by_structure, overall


@dataclass(frozen=True)
class Scored:
    name: str
    route: str
    rows: list[Row]
    folded: float
    groups: Sequence[Row] = ()  # the rows of by_group.csv
    estimate: float | None = None  # of the mean Dice, as predict made it without the true labels

    def summary(self, **more: object) -> Row:
        return {"run": self.name, "using": self.route, **overall(self.rows, folded_percent=100 * self.folded, **more)}


def save_tables(scored: Sequence[Scored], summary: Sequence[Row], folder: Path) -> None:
    for name, table in (
        ("scores", list),
        ("by_scan", by_scan),
        ("by_structure", by_structure),
        ("agreement", agreements),
    ):
        tables.save_csv(
            folder / f"{name}.csv",
            [{"run": one.name, "using": one.route, **row} for one in scored for row in table(one.rows)],
        )
    if rows := [{"run": one.name, "using": one.route, **row} for one in scored for row in one.groups]:
        tables.save_csv(folder / "by_group.csv", rows)
    else:  # That of an earlier command would no longer fit the others.
        (folder / "by_group.csv").unlink(missing_ok=True)
    tables.save_csv(folder / "summary.csv", summary)
