"""A comparison in words, and in a table for people to read."""

import math
from collections.abc import Iterator

from data_util.console import counted
from data_util.errors import some
from data_util.quantities import rounded, volume_unit
from styleseg.analysis.groups import SIGNIFICANT, Answer
from styleseg.scoring.summary import Row


def p_text(p: float) -> str:
    return "–" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def unit_of(answer: Answer) -> tuple[str, float]:
    """Its name, and its size in the unit of the answer's values."""
    if answer.question.normalise:
        return answer.rows[0]["unit"].replace("mm3", "mm³", 1), 1.0
    return volume_unit(row["reference_mean"] for row in answer.rows)


def readable(answer: Answer) -> list[dict[str, str]]:
    (unit, size), adjusted = unit_of(answer), "adjusted " * bool(answer.question.covariates)

    def cells(row: Row) -> dict[str, str]:
        def amount(key: str) -> str:
            return (
                "–" if math.isnan(row[key]) else rounded(row[key] / size, (row["reference_mean"] or row["mean"]) / size)
            )

        interval = f"{amount('difference_low')} to {amount('difference_high')}"
        return {
            "structure": row["structure"],
            "group": row["group"],
            f"mean ± SD ({unit})": f"{amount('mean')} ± {amount('mean_sd')}",
            f"{row['reference']}, mean ± SD": f"{amount('reference_mean')} ± {amount('reference_mean_sd')}",
            f"{adjusted}difference (95% interval)": f"{amount('difference')} ({interval})",
            "difference (%)": "–" if math.isnan(row["difference_percent"]) else f"{row['difference_percent']:+z.1f}",
            "Hedges' g": "–" if math.isnan(row["hedges_g"]) else f"{row['hedges_g']:z.2f}",
            "corrected p": p_text(row["p_corrected"]),
        }

    return [*map(cells, answer.rows)]


def about_flags(answer: Answer) -> str:
    if not (flagged := sum(row["flagged"] for row in answer.counts)):
        return "None of the compared scans was flagged."
    without = f"Without the {counted(flagged, 'flagged scan')}"
    if any(math.isnan(row["p_corrected_without_flagged"]) > math.isnan(row["p_corrected"]) for row in answer.rows):
        return f"{without}, too few subjects remain to repeat every test."
    if answer.changed_by_flags:
        return (
            f"{without}, the result changed for {some(answer.changed_by_flags, 20)}, at a corrected p of {SIGNIFICANT}."
        )
    return f"{without}, the same differences were significant, at a corrected p of {SIGNIFICANT}."


def _tests(answer: Answer) -> Iterator[str]:
    *firsts, last = answer.question.covariates or [""]
    covariates, kinds = " and ".join(filter(None, [", ".join(firsts), last])), {row["paired"] for row in answer.rows}
    if 0 in kinds:
        yield (
            f"linear regression adjusted for {covariates}, with HC3 standard errors" if covariates else "Welch's t-test"
        )
    if 1 in kinds:
        yield "a paired t-test" + (f", adjusted for any change in {covariates}" if covariates else "")


def paragraph(answer: Answer, has_flags: bool = True) -> str:
    """For a paper's methods. It names no scan. Other programs' label maps have no flags."""
    question, (reference, *others) = answer.question, answer.counts

    def group(row: Row) -> str:
        more = {
            "flagged": "flagged",
            "corrected": "corrected",
            "left_out": "more left out",
            "not_usable": "more lacking a result or a needed value",
        }
        counts = [f"{counted(row['scans'], 'scan')} of {counted(row['subjects'], 'subject')}"]
        counts += [f"{row[key]} {words}" for key, words in more.items() if row[key]]
        return f"{row['group']} ({', '.join(counts)})"

    volumes = f"Volumes, in {unit_of(answer)[0]}," if question.normalise else "Volumes"
    tests = sum(math.isfinite(row["p"]) for row in answer.rows)
    sentences = [
        f"{volumes} were compared by {question.by}, between {' and '.join(map(group, others))} and the reference "
        f"group {group(reference)}, using {' or, for repeated subjects, '.join(_tests(answer))}.",
        "A subject's repeated scans within a group were averaged."
        * any(row["scans"] > row["subjects"] for row in answer.counts),
        f"Two-sided p-values were corrected for {counted(tests, 'test')} by Holm's method, and the 95% confidence "
        "intervals were not corrected. Effect sizes are Hedges' g.",
        about_flags(answer) * has_flags,
    ]
    return " ".join(filter(None, sentences))
