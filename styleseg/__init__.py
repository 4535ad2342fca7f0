"""Label one scan, segment them all. The names in `__all__` are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

from data_util.errors import InputError

if TYPE_CHECKING:
    from styleseg.comparing import compare, measure
    from styleseg.evaluation import evaluate
    from styleseg.illustrating import figure
    from styleseg.prediction import Model, load, predict
    from styleseg.reviewing import review
    from styleseg.training import train

__version__ = "0.2.0"
__all__ = ["InputError", "Model", "compare", "evaluate", "figure", "load", "measure", "predict", "review", "train"]

_HOMES = {
    "train": "training",
    "evaluate": "evaluation",
    "load": "prediction",
    "predict": "prediction",
    "review": "reviewing",
    "Model": "prediction",
    "compare": "comparing",
    "measure": "comparing",
    "figure": "illustrating",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that --help is instant and --threads is set before any library loads."""
    if name not in _HOMES:
        raise AttributeError(f"module 'styleseg' has no attribute {name!r}")
    return getattr(importlib.import_module(f"styleseg.{_HOMES[name]}"), name)
