"""The accuracy that eval has measured for a run. The run's folder keeps it, for the model card."""

import contextlib
import json
from pathlib import Path

from data_util.errors import InputError
from data_util.files.atomic import write_json
from styleseg.run.folder import Run

FILE = "accuracy.json"


def keep_accuracy(folder: Path, run_id: str, sentence: str, dice: dict[int, float]) -> None:
    """Only if that run is still in the `folder`, and the folder can be written. `dice` is by id."""
    with contextlib.suppress(InputError):
        if folder.is_dir() and Run.open(folder).outcome.id == run_id:
            write_json(folder / FILE, {"run": run_id, "sentence": sentence, "dice": dice})


def accuracy_of(run: Run) -> tuple[str, dict[int, float]]:
    """Both are empty if eval has not scored this run."""
    with contextlib.suppress(OSError, ValueError, KeyError):
        if (saved := json.loads((run.files / FILE).read_bytes()))["run"] == run.outcome.id:
            return saved["sentence"], {int(id_): dice for id_, dice in saved["dice"].items()}
    return "", {}
