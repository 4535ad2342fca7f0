"""What a map's stored pixels stand for, and in which unit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pydicom

_UNITS = {"BQML": "Bq/ml", "CNTS": "counts", "GML": "g/ml", "GY": "Gy", "RELATIVE": "relative", "US": ""}


def _mappings(dataset: pydicom.Dataset, index: int) -> list[Any]:
    """A frame's Real World Value Mapping, in one or more ranges. Any mapping to a further quantity is left out."""
    own = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[index : index + 1]
    places = [*own, *(dataset.get("SharedFunctionalGroupsSequence") or [])[:1], dataset]
    found: Any = next(filter(None, (place.get("RealWorldValueMappingSequence") for place in places)), [])
    return [one for one in found if _unit_of(one) == _unit_of(found[0])]


def _unit_of(mapping: Any) -> str:
    code = (mapping.get("MeasurementUnitsCodeSequence") or [pydicom.Dataset()])[0]
    return str(code.get("CodeValue") or code.get("CodeMeaning") or mapping.get("LUTLabel") or "")


def _range_of(mapping: Any) -> tuple[float, float]:
    first, last = (
        mapping.get(f"RealWorldValue{end}ValueMapped", mapping.get(f"DoubleFloatRealWorldValue{end}ValueMapped"))
        for end in ("First", "Last")
    )
    return -np.inf if first is None else first, np.inf if last is None else last


def real_values(dataset: pydicom.Dataset, index: int) -> Callable[[np.ndarray], np.ndarray] | None:
    """From one frame's stored pixels, if it has a mapping. That takes the place of its rescale slope and intercept."""
    if not (mappings := _mappings(dataset, index)):
        return None

    def mapped(stored: np.ndarray) -> np.ndarray:
        values = np.full(stored.shape, np.nan)  # A pixel outside every range has no real value.
        for mapping in reversed(mappings):
            first, last = _range_of(mapping)
            inside = (stored >= first) & (stored <= last)
            if mapping.get("RealWorldValueLUTData") is not None:
                values[inside] = np.atleast_1d(mapping.RealWorldValueLUTData)[stored[inside].astype(int) - int(first)]
            else:
                values[inside] = stored[inside] * float(mapping.RealWorldValueSlope) + mapping.RealWorldValueIntercept
        return values

    return mapped


def unit_of(dataset: pydicom.Dataset) -> str:
    """Empty if the file does not say."""
    if mappings := _mappings(dataset, 0):
        return _unit_of(mappings[0])
    stated = next(filter(None, map(dataset.get, ("DoseUnits", "Units", "RescaleType"))), None)
    return _UNITS.get(str(stated), str(stated)) if stated else "HU" if dataset.get("Modality") == "CT" else ""
