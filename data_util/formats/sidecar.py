"""The JSON files that describe scans: one beside a scan, as in BIDS, and a Decathlon or nnU-Net task's."""

import contextlib
from pathlib import Path
from typing import Any

from data_util.errors import InputError
from data_util.files.text import read_json
from data_util.formats.contents import companion


def sidecar_of(path: Path) -> dict[str, Any]:
    """Empty if there is none. A damaged one does not keep its scan from being read."""
    with contextlib.suppress(InputError):
        return read_json(beside) if path.is_file() and (beside := companion(path, "json")) else {}
    return {}


def listed_contrasts(description: Path) -> dict[int, str]:
    """The contrasts that a task's dataset.json names, by their channel numbers, if there is such a file."""
    task = read_json(description) if description.is_file() else {}
    channels = task.get("modality") or task.get("channel_names")
    if not isinstance(channels, dict):
        return {}
    numbers = map(int, channels) if all(key.isdecimal() for key in channels) else range(len(channels))
    return dict(sorted(zip(numbers, map(str, channels.values()), strict=True)))
