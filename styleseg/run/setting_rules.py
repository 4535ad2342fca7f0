"""What is declared about a setting besides its default: the values that it may take, and its value in the paper."""

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Rules:
    """`paper` is the value in the `paper` preset, if that differs from the default.

    The plan may choose a value if the setting is `planned`. The reference page lists the `main` settings first.
    """

    default: Any
    paper: Any = None
    least: float = 0
    most: float = math.inf
    below: float = math.inf
    choices: tuple[str, ...] = ()
    planned: bool = False
    main: bool = False

    def _is_in_range(self, value: object, types: tuple[type, ...]) -> bool:
        if isinstance(value, bool) or not isinstance(value, int | float) or not isinstance(value, types):
            return False
        return self.least <= value <= self.most and value < self.below

    def allows(self, value: object) -> bool:
        if isinstance(self.default, str):
            return value in self.choices
        if isinstance(self.default, bool):
            return isinstance(value, bool)
        if isinstance(self.default, tuple):
            return isinstance(value, list | tuple) and all(self._is_in_range(item, (int,)) for item in value)
        return self._is_in_range(value, (int, type(self.default)))

    @property
    def expected(self) -> str:
        """The allowed values, in words."""
        if isinstance(self.default, str):
            return f"one of {', '.join(self.choices)}"
        if isinstance(self.default, bool):
            return "true or false"
        kind = {tuple: "a list of whole numbers", int: "a whole number", float: "a number"}[type(self.default)]
        if self.most < math.inf:
            return f"{kind} from {self.least} to {self.most}"
        return f"{kind} from {self.least} " + ("up" if self.below == math.inf else f"to below {self.below}")


def setting(default: Any, **rules: Any) -> Any:
    return field(default=default, metadata={"rules": Rules(default, **rules)})
