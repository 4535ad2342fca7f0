"""The units of length that headers name."""

import re

from data_util.errors import InputError

_PREFIXES = {"": 1e3, "c": 10.0, "centi": 10.0, "m": 1.0, "milli": 1.0, "u": 1e-3, "μ": 1e-3, "micro": 1e-3}
_PREFIXES |= {"n": 1e-6, "nano": 1e-6, "p": 1e-9, "pico": 1e-9, "d": 100.0, "deci": 100.0}
_OTHERS = {"micron": 1e-3, "microns": 1e-3, "in": 25.4, "inch": 25.4, "inches": 25.4, "å": 1e-7, "angstrom": 1e-7}


def millimetres_in(unit: str, source: object) -> float:
    """ImageJ writes the micro sign as an escape."""
    word = unit.strip().casefold().replace("\\u00b5", "u")
    match = re.fullmatch(rf"({'|'.join(_PREFIXES)})(m|met(er|re)s?)", word)
    if factor := _PREFIXES[match[1]] if match else _OTHERS.get(word):
        return factor
    raise InputError(
        f'{source} gives its voxel size in "{unit}", which is not a known unit of length. Save it again with the voxel '
        "size in mm or um."
    )
