"""What a training is given, and what its preparation gives."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from styleseg.run.record import Record
from styleseg.runtime.arguments import PathLike

Given = dict[str, Any]  # the user's settings, by name
Designed = tuple[Record, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Scans:
    """The options of `train` that say which scans and atlases to use."""

    dataset: PathLike | None
    data_dir: PathLike | None
    atlases: list[str]
    labels: list[str]
    frames: list[int]
    leave_out: list[str]


@dataclass(frozen=True)
class Definition:
    """The options that define a model's structures and inputs. A continued run keeps those of its parent."""

    label_names: PathLike | None
    merge: PathLike | None
    lesions: PathLike | None
    lesion_id: int | None
    anatomy_from: PathLike | None
    contrasts: list[str]
    register_contrasts: bool
    orientation: str | None


@dataclass(frozen=True)
class Prepared:
    """Checked inputs. `design` takes the user's settings, and gives the run's record and its atlas's arrays."""

    folder: Path
    design: Callable[[Given], Designed]
    is_published: bool = False
