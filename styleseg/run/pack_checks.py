"""Check that the parts of a packed model fit one another. No network is built until they do."""

import json
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from data_util.files.arrays import read_array
from styleseg.run.record import Record
from styleseg.run.trained import LOCALISER

_SEGMENTING = ("UNet", "JointNet")


def _least_size(config: dict[str, Any]) -> tuple[float, float]:
    """How many weights, and how many arrays of them, a network with these arguments has at least."""
    if "t1" in config:
        return tuple(map(sum, zip(_least_size(config["t1"]), _least_size(config["flair"]), strict=True)))  # type: ignore[return-value]
    channels = config.get("channels", 1)
    if "widths" in config:
        levels = list(zip(config["widths"], config["depths"], strict=True))
        ends = levels[0][0] * (channels * config.get("block", 1) ** 2 + config["outputs"] / 16)
        return ends + sum(max(depth, 1) * width**2 for width, depth in levels), sum(abs(depth) for _, depth in levels)
    return config["width"] * (config["width"] * config["levels"] + channels), config["levels"]


def _numbers(value: Any) -> list[float]:
    if isinstance(value, dict | list):
        return [number for one in (value.values() if isinstance(value, dict) else value) for number in _numbers(one)]
    return [value] if isinstance(value, int | float) else []


def fits_its_weights(config: dict[str, Any], sizes: list[int]) -> bool:
    """Whether a network with this `config` could be filled from arrays of these `sizes`."""
    arguments = config["config"]
    weights, arrays = _least_size(arguments)
    if config["class_name"] == "PCNet" and arrays <= len(sizes):  # It doubles its width at each level.
        weights = max(weights, (arguments["width"] * 2 ** (arguments["levels"] - 1)) ** 2)
    return min(_numbers(arguments)) >= 0 and weights <= sum(sizes) and arrays <= len(sizes)


def _is_whole(record: Record) -> bool:
    assert record.outcome is not None
    table, geometry, typical = record.table, record.geometry, record.outcome.typical
    has_unet = not {"segmenter", "joint-1"}.isdisjoint(record.outcome.models)
    matrices = geometry.matrix, geometry.atlas_affine
    return all(
        [
            len(table.ids) == len(table.names) == len(set(table.ids)) > 1,
            table.ids[0] == 0 and all(0 <= id_ < 2**31 for id_ in table.ids),
            table.opposite is None or sorted(table.opposite) == list(range(len(table))),
            "alignment" in typical or ("certainty" in typical and has_unet),
            all(np.shape(np.array(pair, float)) == (2,) for pair in typical.values()),
            has_unet or "registrar" in record.outcome.models,
            LOCALISER in record.outcome.models or not record.settings.has_localiser,
            all(one.shape == (4, 4) and math.isfinite(np.linalg.cond(one)) for one in matrices),
        ]
    )


def _does_its_job(name: str, config: dict[str, Any], classes: int) -> bool:
    if name == "registrar":
        return config["class_name"] not in _SEGMENTING
    if name in ("segmenter", LOCALISER) or name.startswith("joint-"):
        arguments = config["config"].get("t1", config["config"])
        return config["class_name"] in _SEGMENTING and arguments["outputs"] == classes
    return True


def _arrays_fit(record: Record, arrays: dict[str, np.ndarray]) -> dict[str, bool]:
    shape, count, contrasts = record.geometry.shape, len(record.table), len(record.geometry.preprocessing.windows)
    own, classes = arrays["reference_classes"], arrays["classes"]
    channels = (contrasts,) if contrasts > 1 else ()

    def holds_classes(array: np.ndarray) -> bool:
        return array.dtype.kind in "iu" and array.size > 0 and array.min() >= 0 and 0 < array.max() < count

    shapes = {
        "reference": (*own.shape, *channels),
        "reference_known": own.shape,
        "images": (*classes.shape, *channels),
        "known": classes.shape,
    }
    fits = {"reference_classes": own.ndim == 3 and holds_classes(own)}
    fits["classes"] = classes.shape[1:] == shape and holds_classes(classes)
    fits |= {name: arrays[name].shape == wanted for name, wanted in shapes.items() if name in arrays}
    fits["reference"] &= arrays["reference"].dtype.kind == "f" and bool(np.ptp(arrays["reference"]) > 0)
    if "class_shares" in arrays:
        fits["class_shares"] = arrays["class_shares"].ndim == 4 and arrays["class_shares"].shape[-1] == count
    return fits


def damaged_part(record: Record, folder: Path) -> str | None:
    """The name of the first file that is missing or does not fit, in the `folder` of an unpacked model."""
    assert record.outcome is not None
    part = "run.json"
    try:
        if not _is_whole(record):
            return part
        for name in record.outcome.models:
            with zipfile.ZipFile(folder / (part := f"{name}.keras")) as archive:
                if not _does_its_job(name, json.loads(archive.read("config.json")), len(record.table)):
                    return part
        arrays, present = {}, [path.stem for path in folder.glob("atlas/*.npy")]
        for name in dict.fromkeys(["reference", "reference_classes", "images", "classes", *present]):
            arrays[name] = read_array(folder / "atlas" / (part := f"{name}.npy"))
        part = "reference.npy"
        return next((f"{name}.npy" for name, fits in _arrays_fit(record, arrays).items() if not fits), None)
    except (OSError, ValueError, KeyError, TypeError, IndexError, AttributeError, EOFError, np.linalg.LinAlgError):
        return part
