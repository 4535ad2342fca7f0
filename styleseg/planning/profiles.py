"""The settings of the `fast` preset for four kinds of cohort. docs/methods.md gives the reasons."""

from typing import Any

from styleseg.run.plan import Fingerprint

SIMILAR, CROP, LARGE, SMALL = NAMES = "similar scans", "cropped scans", "large organs", "a small organ"

# fmt: off
TABLE: dict[str, tuple[Any, ...]] = {
    #                           SIMILAR   CROP      LARGE    SMALL
    "placing":                 ("affine", "affine", "body",  "localiser"),
    "iterations":              (2,        2,        3,       2),
    "self_training_rounds":    ((0, 1),   (0, 4),   (0, 4),  (0, 4)),
    "seg_steps":               (720,      1440,     2500,    5500),
    "cgd_weight":              (1.0,      3.0,      2.0,     3.0),
    "weight_averaging":        (0.5,      0.0,      0.0,     0.0),
    "augment":                 (1.0,      1.5,      2.0,     2.0),
    "swelling":                (0.0,      0.0,      0.0,     0.5),
    "intensity_augmentation":  (1.0,      1.5,      1.5,     1.5),
    "contrast_augmentation":   (0.3,      0.5,      0.7,     0.7),
    "reg_steps":               (100,      100,      60,      100),
    "discrete_search":         (False,    False,    True,    False),
    "refine_steps":            (20,       30,       30,      30),
    "refine_voxels":           (700_000,  700_000,  150_000, 150_000),
    "warps_a_scan":            (1,        2,        2,       2),
    "fusion_weight":           (0.3,      0.2,      0.3,     0.7),
    "fill_to_edges":           (False,    False,    True,    False),
    "prior_dropout":           (0.0,      0.0,      0.5,     0.0),
    "calibration":             (1.0,      0.5,      0.0,     0.5),
    "background_bias":         (0.0,      0.5,      0.5,     0.0),
    "largest_components":      (False,    True,     True,    True),
}
# fmt: on

SIMILAR_CORRELATION = 0.86
CROP_MM, CROP_SHARE = 80, 0.45  # A crop has less tissue than this, and over this share of it is in the labels' box.
HEAD_SYMMETRY = 0.9  # Heads have 0.96 or more, and abdomens up to 0.84.
LARGE_MM = 135  # the size of the labelled region


def profile_of(data: Fingerprint) -> str:
    if data.correlation >= SIMILAR_CORRELATION:
        return SIMILAR
    if data.tissue_mm < CROP_MM and data.labelled_share > CROP_SHARE:
        return CROP
    if data.symmetry >= HEAD_SYMMETRY and (data.labelled_mm > LARGE_MM or data.labelled_share > CROP_SHARE):
        return SIMILAR
    return LARGE if data.labelled_mm > LARGE_MM else SMALL


def settings_of(profile: str) -> dict[str, Any]:
    return {name: values[NAMES.index(profile)] for name, values in TABLE.items()}
