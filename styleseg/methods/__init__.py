"""The table of methods. Each is a module here whose `stages(job)` gives its schedule."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Method:
    """`both`, `fast` and `paper` are the method's changes to the presets.

    A method that is not `one_shot` reads every training label map.
    """

    module: str
    both: dict[str, Any] = field(default_factory=dict)
    fast: dict[str, Any] = field(default_factory=dict)
    paper: dict[str, Any] = field(default_factory=dict)
    one_shot: bool = True


METHODS = {
    "styleseg-v2": Method("styleseg_v2"),
}
