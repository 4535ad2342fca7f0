from dataclasses import replace
from types import SimpleNamespace

import pytest

from styleseg.planning import decisions
from styleseg.planning.presets import as_applied, resolve
from styleseg.run.plan import Fingerprint

HEADS = Fingerprint(
    scans=15, structures=28, modality="MR", shape=(160, 200, 170), spacing=(1.0, 1.0, 1.0), anisotropy=1.0,
    correlation=0.93, labelled_share=1.0, labelled_mm=140, tissue_mm=110,
)  # fmt: skip
CROPS = replace(HEADS, correlation=0.75, labelled_share=0.8, labelled_mm=30, tissue_mm=40)
LARGE_ORGANS = replace(HEADS, correlation=0.6, labelled_share=0.5, labelled_mm=200, tissue_mm=260, anisotropy=6.0)
SMALL_ORGAN = replace(LARGE_ORGANS, labelled_share=0.1, labelled_mm=90)
KINDS = HEADS, CROPS, LARGE_ORGANS, SMALL_ORGAN


def planned(data):
    return resolve({}, decisions.plan(data, (99, 99, 20), True)).by_name()


def test_only_a_small_organ_in_a_body_is_searched_for():
    assert [planned(data)["placing"] for data in KINDS] == ["affine", "affine", "body", "localiser"]


@pytest.mark.parametrize("varied", [CROPS, LARGE_ORGANS, SMALL_ORGAN])
def test_scans_that_vary_get_more_augmentation_and_trust_the_atlass_volumes_less(varied):
    ours, alike = planned(varied), planned(HEADS)
    assert all(ours[name] > alike[name] for name in ("augment", "intensity_augmentation", "contrast_augmentation"))
    assert ours["calibration"] < alike["calibration"] and ours["largest_components"] > alike["largest_components"]


def test_only_a_small_organ_in_a_time_series_is_shrunk_further():
    smallest = [
        resolve({}, decisions.motion(data, [SimpleNamespace(frame=frame)])).patches.shrinks_to
        for data, frame in ((SMALL_ORGAN, 0), (SMALL_ORGAN, None), (HEADS, 0))
    ]
    assert smallest == [0.1, 0.2, 0.2]


def test_a_grid_of_a_sixteenth_of_the_voxels_takes_half_the_steps_and_more_scans():
    large, small = (decisions.working_grid(HEADS, shape, False).settings for shape in ((200, 200, 100), (50, 50, 100)))
    assert (large["seg_steps"], small["seg_steps"], large["pool"], small["pool"]) == (720, 360, 24, 32)


def test_a_cohort_near_a_limit_gets_one_whole_profile_and_no_mixture():
    below, above = (planned(replace(LARGE_ORGANS, labelled_mm=size)) for size in (121, 149))
    assert (below, above) == (planned(SMALL_ORGAN), planned(LARGE_ORGANS))


@pytest.mark.parametrize("labelled_share, labelled_mm", [(0.9, 150), (0.35, 150), (0.9, 100)])
def test_a_head_is_never_planned_as_a_body_however_poorly_it_aligns(labelled_share, labelled_mm):
    head = replace(HEADS, correlation=0.3, symmetry=0.96, labelled_share=labelled_share, labelled_mm=labelled_mm)
    assert planned(head) == planned(HEADS) != planned(replace(head, symmetry=0.8))
    assert planned(replace(SMALL_ORGAN, symmetry=0.93)) == planned(SMALL_ORGAN)


def test_a_single_structure_has_no_neighbour_to_swell_against():
    assert decisions.profile(replace(SMALL_ORGAN, structures=1)).settings["swelling"] == 0


def test_thick_slices_get_wider_patches():
    thick = decisions.working_grid(SMALL_ORGAN, (96, 96, 12), keeps_slices=True)
    assert thick.settings["patch"] == 64 and "6.0 times as thick" in thick.reason
    assert decisions.working_grid(HEADS, (96, 96, 96), keeps_slices=False).settings["patch"] == 48


@pytest.mark.parametrize("data", KINDS)
def test_no_two_decisions_touch_one_setting(data):
    names = [name for decision in decisions.plan(data, (64, 64, 64), False) for name in decision.settings]
    assert len(names) == len(set(names))


def test_a_decision_says_its_reason_its_setting_and_what_has_overruled_it():
    plan = [decisions.placing(SMALL_ORGAN)]
    (applied,) = as_applied(plan, resolve({"placing": "body"}, plan))
    assert str(applied) == (
        "Initial alignment: each scan is located by the localiser, a network that finds the organ, "
        "and by a search over every position. "
        'Settings: placing = "body" (changed from "localiser").'
    )
