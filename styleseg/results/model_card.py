"""The README in a packed model: what it is for, how good it is, and what the file holds."""

import shlex
from collections.abc import Mapping

from styleseg.run.accuracy import accuracy_of
from styleseg.run.folder import Run
from styleseg.scoring import tables
from styleseg.study.training_text import about_training

ENDING = ".styleseg"


def model_card(run: Run, file: str, inside: str, described: Mapping[str, str | None]) -> str:
    """`file` is the packed model's name. `described` has the user's own words, by their titles."""
    (accuracy, dice), data, verdict = accuracy_of(run), run.record.fingerprint, run.outcome.verdict
    structures = [
        {"id": id_, "structure": name} | ({"dice": dice.get(id_)} if dice else {})
        for id_, name in run.table.names_by_id.items()
    ]
    cause = verdict and (verdict.fault or verdict.caution)
    kind = ", ".join(run.record.contrasts.names) or (data.modality if data else "one contrast")
    sides = " x ".join(f"{side:.3g}" for side in run.space.atlas.spacing)
    parts = [
        "# A StyleSeg model",
        "\n".join(f"- **{title}:** {tables.as_text(words)}" for title, words in described.items() if words),
        f"It is for scans like its atlas: {kind}, with voxels of {sides} mm. It is for research, not for clinical use.",
        f"**Its verdict is: {verdict.finding}.** The cause: {cause}" if verdict and cause else "",
        "## Structures and accuracy",
        accuracy or "Its accuracy has not been measured.",
        tables.markdown(structures),
        "## Use",
        f"    styleseg predict scans/ --run {shlex.quote(file)} --out segmented/\n"
        f"    styleseg train --from {shlex.quote(file)} --dataset scans/    # adapts it to your scans",
        "Its accuracy on your scans is not known. Label a few, and measure it with `styleseg eval`.",
        "## Training",
        about_training(run),
        "## What is in this file",
        f"{inside} It has no other single scan, no other scan's labels, no picture, no scan's name and no path.",
    ]
    return "\n\n".join(filter(None, parts)) + "\n"
