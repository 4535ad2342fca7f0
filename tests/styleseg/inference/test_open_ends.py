from dataclasses import replace

import numpy as np
import pytest

from data_util.formats.reading import read_scan
from styleseg.inference.open_ends import OpenEnds, of_all_labels, of_the_weakest
from styleseg.inference.placing import Placing
from styleseg.inference.predictor import Predictor
from styleseg.results.quality import quality_of
from styleseg.run.folder import Run


def cone(first_slice):
    """Two structures that narrow from `first_slice` to slice 7. The scan covers the slices 2 to 7."""
    classes, image = np.zeros((24, 24, 10), np.uint8), np.zeros((24, 24, 10))
    for at in range(first_slice, 8):
        classes[at:12, at:-at, at], classes[12:-at, at:-at, at] = 1, 2
    image[..., 2:8] = 1
    return classes, image


def beyond(atlas, doubted, slice_axis=2):
    classes, image = cone(2)
    margin = np.full(classes.shape, 0.9)
    margin[12:, :, doubted] = 0.6
    kept = OpenEnds.of_atlas(*atlas, slice_axis).cleared(classes, (classes, margin), image, of_all_labels)
    return np.flatnonzero((kept != classes).any(axis=(0, 1))).tolist()


def test_an_uncertain_outermost_slice_is_beyond_an_organ_whose_end_the_atlas_does_not_show():
    assert beyond(cone(2), doubted=[2]) == [2]


@pytest.mark.parametrize("doubted", [[], [3], [7], list(range(10))], ids=["none", "inner", "at the tip", "all"])
def test_other_slices_keep_their_labels(doubted):
    assert beyond(cone(2), doubted) == []


def test_nothing_is_removed_if_the_atlas_shows_the_end_or_has_no_thick_slices():
    assert beyond(cone(3), [2]) == beyond(cone(2), [2], slice_axis=None) == []


def test_only_training_clears_an_outermost_slice_with_one_certain_structure_and_another_missing():
    classes, image = cone(2)
    ends = OpenEnds.of_atlas(classes, image, 2)
    classes[12:, :, 2] = 0
    answer = classes, np.full(classes.shape, 0.9)
    assert np.array_equal(ends.cleared(classes, answer, image, of_all_labels), classes)
    assert not ends.cleared(classes, answer, image, of_the_weakest)[..., 2].any()


def branched(slices):
    """The cone, with its first structure cut in two in these slices."""
    classes, image = cone(2)
    classes[:12, 12, slices] = 0
    return classes, image


@pytest.mark.parametrize("is_reversed", [False, True])
@pytest.mark.parametrize(
    ("in_the_atlas", "in_the_scan", "removed"),
    [([], [2], [2]), ([], [2, 3], [2, 3]), ([], [2, 3, 4], []), ([], [3], []), ([], [7], []), ([5], [2], [])],
    ids=["one slice", "two slices", "long branches", "inside", "at the tip", "as in the atlas"],
)
def test_a_structure_ends_where_it_branches_at_an_open_end(in_the_atlas, in_the_scan, removed, is_reversed):
    order = np.s_[..., :: -1 if is_reversed else 1]
    ends = OpenEnds.of_atlas(*(one[order] for one in branched(in_the_atlas)), 2)
    classes, image = branched(in_the_scan)
    expected = classes.copy()
    expected[:12, :, removed] = 0
    kept = ends.cleared(classes[order], (classes[order], np.full(classes.shape, 0.9)), image[order], of_all_labels)
    assert np.array_equal(kept[order], expected)


def test_a_scan_is_flagged_if_labels_were_removed_from_its_end_slice(trained, cohort, monkeypatch):
    run, scan = Run(trained), read_scan(cohort / "imagesTs/demo_04.nii.gz")
    settings = run.settings.changed(largest_components=True)
    predictor, placed = Predictor(replace(run.trained, settings=settings)), Placing(run.trained)(run.space.scale(scan))
    predictor.atlases.open_ends = OpenEnds({0: np.array([1])}, 2)
    for clears, is_flagged in ((np.copy, False), (np.zeros_like, True)):
        monkeypatch.setattr(OpenEnds, "cleared", lambda _, classes, *__, clears=clears: clears(classes))
        row = quality_of(predictor.infer(placed, "segmentation").signals, run.outcome.typical)
        assert ("first or last slice" in row["reason"]) == is_flagged
