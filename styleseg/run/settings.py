"""Every setting. docs/settings.md explains each."""

from dataclasses import dataclass, field
from typing import Any

OLDER_RUNS = "older_runs"


def added(default: Any, *, older_runs: Any) -> Any:
    """A setting that some runs were written without. `older_runs` is the value that gives their behaviour."""
    return field(default=default, metadata={OLDER_RUNS: older_runs})


@dataclass(frozen=True)
class Settings:
    """The defaults are the `fast` preset for a large volume."""

    method: str = "styleseg-v2"
    preset: str = "fast"
    seed: int = 0
    # Schedule
    iterations: int = 3
    settled: float = added(0.98, older_runs=0.0)
    reg_steps: int = 100
    seg_steps: int = 1260
    minutes: float = 0.0
    batch_size: int = 0
    pool: int = 24
    warps_a_scan: int = added(2, older_runs=0)
    checkpoint_seconds: float = 60.0
    precision: str = "auto"
    # Working space
    grid: tuple[int, ...] = ()
    max_voxels: int = 6_000_000
    bias_correction: bool = False
    symmetry: bool = True
    keep_slices: bool = added(True, older_runs=False)
    hounsfield: bool = added(True, older_runs=False)
    search_turns: bool = added(True, older_runs=False)
    # Finding the organ
    in_a_body: bool = added(False, older_runs=False)
    find: bool = added(False, older_runs=False)
    find_steps: int = added(450, older_runs=450)
    judge_lead: float = added(0.02, older_runs=0.0)
    # Both networks
    published_networks: bool = added(False, older_runs=False)
    norm: bool = False
    optimizer: str = "muon"
    decay: bool = True
    augment: float = 1.0
    # Registration
    reg_network: str = "pcnet"
    reg_width: int = 8
    reg_levels: int = 3
    reg_finest: int = 1
    reg_voxels: int = 100_000
    reg_rate: float = 0.01
    ncc_window: int = 3
    smooth_weight: float = 0.6
    weak_weight: float = 1.0
    fold_weight: float = 10.0
    refine_steps: int = 30
    refine_voxels: int = added(700_000, older_runs=700_000)
    brisk_refinement: bool = added(True, older_runs=False)
    whole_confidence: bool = added(True, older_runs=False)
    spatial_transformer: bool = False
    # Segmentation
    seg_widths: tuple[int, ...] = (32, 64, 96)
    seg_depths: tuple[int, ...] = (1, 2, 2)
    seg_block: int = 2
    planar: bool = False
    seg_flat: int = added(2, older_runs=2)
    patch: int = 48
    patch_slices: int = added(6, older_runs=6)
    dropout: float = 0.0
    prior: bool = True
    prior_dropout: float = added(0.0, older_runs=0.0)
    seg_rate: float = 0.03
    cross_entropy: float = 1.0
    shade: float = 1.0
    recolour: float = added(0.0, older_runs=0.0)
    style: str = "wist"
    bins: int = 10
    varied_style: bool = added(True, older_runs=False)
    cgd_weight: float = 1.0
    cgd_from: int = added(2, older_runs=1)
    self_training: bool = True
    lessons: int = added(1, older_runs=1)
    labelled_share: float = added(0.0, older_runs=0.0)
    labels_first: bool = added(False, older_runs=False)
    only_trusted: bool = added(True, older_runs=False)
    drop_strays: bool = added(False, older_runs=False)
    fusion_weight: float = 0.7
    generosity: float = added(0.0, older_runs=0.0)
    snap: bool = True
    calibrate: bool = True
    calibrated_share: float = added(1.0, older_runs=1.0)
    kept_share: float = added(0.0, older_runs=0.0)
    stagger: bool = added(True, older_runs=False)
    own_detail: bool = added(True, older_runs=False)
    border_smoothing: float = added(0.0, older_runs=0.0)
    # StyleSeg
    fcc_weight: float = 0.0
    # Brainstorm
    sampling: str = "independent"
    rand_aug: bool = True
    # Anatomy and lesions
    mass_effect: float = added(12.0, older_runs=0.0)
    oedema: float = added(0.35, older_runs=0.0)
    paste_steps: int = added(800, older_runs=0)
    calibrate_border: bool = added(True, older_runs=False)
    meta_steps: int = 40
    meta_rate: float = 2e-5
    meta_patch: int = 48
    adapt_steps: int = 10
    folds: int = 1
    fills: int = 0
    lesion_ml: float = 0.5
    lesion_share: float = 0.15


def side_multiple(settings: Settings) -> int:
    """What the working grid's sides must be multiples of, for the networks to halve them."""
    segmenter = settings.seg_block * 2 ** (len(settings.seg_widths) - 1)
    return max(segmenter, 1 if settings.reg_voxels else 2**settings.reg_levels)
