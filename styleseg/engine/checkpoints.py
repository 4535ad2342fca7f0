"""Save and restore the state of training. The last two checkpoints are kept, in case one is damaged."""

import json
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from data_util.errors import warn
from data_util.files.atomic import replacing

import keras


@dataclass
class Position:
    """The next step to take, and the seconds used so far. The stage and step also seed the random examples."""

    stage: int = 0
    step: int = 0
    seconds: float = 0.0
    stage_seconds: float = 0.0
    was_cut_short: bool = False  # by the time budget
    history: list[tuple[str, int, float]] = field(default_factory=list)  # stage, step, loss


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("state-*.npz"), reverse=True)


def save(folder: Path, position: Position, variables: Sequence[keras.Variable]) -> None:
    path = folder / f"state-{position.stage:03d}-{position.step:09d}.npz"
    with replacing(path) as temporary:
        np.savez(temporary, *(variable.numpy() for variable in variables), position=json.dumps(asdict(position)))
    earlier = [other for other in _newest_first(folder) if other < path]
    for stale in earlier[1:]:
        stale.unlink()


def restore(folder: Path, variables: Sequence[keras.Variable]) -> Position:
    """Load the newest checkpoint that passes its checksums, or leave the variables at the start."""
    for path in _newest_first(folder):
        try:
            with np.load(path) as saved:
                position = Position(**json.loads(str(saved["position"])))
                first = len(saved) - 1 - len(variables)  # An older run may start with a network that is now frozen.
                arrays = [saved[f"arr_{at}"].reshape(one.shape) for at, one in enumerate(variables, start=first)]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, NotImplementedError):
            warn(f"{path} is damaged, so training goes back to the previous checkpoint, or to the start.")
            continue
        for variable, array in zip(variables, arrays, strict=True):
            variable.assign(array)
        return position
    return Position()
