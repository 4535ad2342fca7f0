"""Write a quantity with the digits and the unit that suit its size, whether it is a liver's or a cell's."""

import math
from collections.abc import Iterable

_VOLUME_UNITS = {"ml": 1000.0, "mm³": 1.0, "µm³": 1e-9}  # in mm³


def rounded(value: float, size: float | None = None, least: int = 0) -> str:
    """With the decimals that give `size`, or else the value itself, three digits; and with `least` decimals or more."""
    size = abs(value if size is None else size)
    decimals = max(2 - math.floor(math.log10(size)), least) if 0 < size < math.inf else least
    return f"{value:z,.{decimals}f}"


def volume_unit(mm3: Iterable[float], largest: str = "ml") -> tuple[str, float]:
    """The name of a unit for these volumes, and its size in mm³."""
    most = max((abs(one) for one in mm3 if math.isfinite(one)), default=0)
    name = largest if most >= 10_000 else "µm³" if 0 < most < 0.001 else "mm³"
    return name, _VOLUME_UNITS[name]
