import numpy as np
import pytest

from data_util.labels.matching import matched
from data_util.volume import Segment, Volume

NAMES = {1: "Left kidney", 2: "Liver", 3: "Spleen"}


@pytest.mark.parametrize(
    "theirs, expected, warning",
    [
        (["liver", "left_kidney"], [0, 2, 1], ""),
        (["Segment_1", "Segment_2"], [0, 1, 2], ""),
        (["Spleen", "Aorta"], [0, 3, 4], "unknown names: Aorta"),
        (["Niere", "Leber"], [0, 1, 2], "matched by their ids"),
    ],
)
def test_structures_match_by_name_where_both_sides_have_names(theirs, expected, warning, caplog):
    segments = tuple(Segment(id_, name) for id_, name in enumerate(theirs, start=1))
    labels = Volume(np.arange(3).reshape(1, 1, 3), np.eye(4), None, None, "a", segments=segments)
    assert matched(labels, NAMES)[0].ravel().tolist() == expected
    assert warning in caplog.text and bool(warning) == bool(caplog.text)
