"""Every setting, grouped by the part that reads it. The defaults are the `fast` preset, before the plan."""

from dataclasses import asdict, dataclass, field, is_dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Schedule:
    iterations: int = 3
    self_training_rounds: tuple[int, ...] = (0, 1)  # in each iteration. The last number holds for the later ones
    final_registration: bool = False
    reg_steps: int = 100
    seg_steps: int = 1260
    localiser_steps: int = 450
    reg_rate: float = 0.01
    seg_rate: float = 0.03
    weight_averaging: float = 0.0
    pool: int = 24
    warps_a_scan: int = 2


@dataclass(frozen=True)
class Engine:
    minutes: float = 0.0
    batch_size: int = 0
    checkpoint_seconds: float = 60.0
    precision: str = "auto"
    optimizer: str = "muon"
    decay: bool = True


@dataclass(frozen=True)
class WorkingSpace:
    placing: str = "affine"
    grid: tuple[int, ...] = ()
    max_voxels: int = 6_000_000
    bias_correction: bool = False
    symmetry: bool = True
    keep_slices: bool = True
    hounsfield: bool = True
    search_rotations: bool = True


@dataclass(frozen=True)
class Networks:
    published_networks: bool = False
    norm: bool = False
    reg_network: str = "pcnet"
    reg_width: int = 8
    reg_levels: int = 3
    reg_finest: int = 1
    seg_widths: tuple[int, ...] = (32, 64, 96)
    seg_depths: tuple[int, ...] = (1, 2, 2)
    seg_block: int = 2
    seg_flat: int = 2
    planar: bool = False
    dropout: float = 0.0
    prior: bool = True


@dataclass(frozen=True)
class Registering:
    reg_voxels: int = 100_000
    ncc_window: int = 3
    smooth_weight: float = 0.6
    weak_weight: float = 1.0
    fold_weight: float = 10.0
    fcc_weight: float = 0.0
    discrete_search: bool = False
    refine_steps: int = 30
    refine_voxels: int = 700_000
    whole_confidence: bool = True
    spatial_transformer: bool = False


@dataclass(frozen=True)
class Patching:
    patch: int = 48
    patch_slices: int = 6
    prior_dropout: float = 0.0
    augment: float = 1.0
    swelling: float = 0.0
    intensity_augmentation: float = 1.0
    contrast_augmentation: float = 0.0


@dataclass(frozen=True)
class StyleTransfer:
    style: str = "wist"
    bins: int = 10
    varied_style: bool = True


@dataclass(frozen=True)
class SegmentationLoss:
    cross_entropy: float = 1.0
    cgd_weight: float = 1.0


@dataclass(frozen=True)
class PseudoLabelling:
    self_training: bool = True
    labelled_share: float = 0.0
    select_scans: bool = True
    fusion_weight: float = 0.7
    snap: bool = True


@dataclass(frozen=True)
class VolumeCorrection:
    calibration: float = 1.0
    background_bias: float = 0.0


@dataclass(frozen=True)
class Inference:
    largest_components: bool = False
    own_detail: bool = True
    localiser_margin: float = 0.02


@dataclass(frozen=True)
class Brainstorm:
    sampling: str = "independent"
    rand_aug: bool = True


@dataclass(frozen=True)
class Lesions:
    mass_effect: float = 12.0
    oedema: float = 0.35
    paste_steps: int = 800
    calibrate_border: bool = True
    meta_steps: int = 40
    meta_rate: float = 2e-5
    meta_patch: int = 48
    adapt_steps: int = 10
    folds: int = 1
    fills: int = 0
    lesion_ml: float = 0.5
    lesion_share: float = 0.15


@dataclass(frozen=True)
class Settings:
    """No two groups share a name, so users give a setting without its group. `retired` belongs to the migrations."""

    method: str = "styleseg-v2"
    preset: str = "fast"
    seed: int = 0
    schedule: Schedule = Schedule()
    engine: Engine = Engine()
    space: WorkingSpace = WorkingSpace()
    networks: Networks = Networks()
    registration: Registering = Registering()
    patches: Patching = Patching()
    style_transfer: StyleTransfer = StyleTransfer()
    loss: SegmentationLoss = SegmentationLoss()
    pseudo_labels: PseudoLabelling = PseudoLabelling()
    volumes: VolumeCorrection = VolumeCorrection()
    inference: Inference = Inference()
    brainstorm: Brainstorm = Brainstorm()
    lesions: Lesions = Lesions()
    retired: dict[str, Any] = field(default_factory=dict)

    def _groups(self) -> dict[str, Any]:
        return {title: group for title, group in vars(self).items() if is_dataclass(group)}

    def by_name(self) -> dict[str, Any]:
        grouped = {name: value for group in self._groups().values() for name, value in asdict(group).items()}
        return {"method": self.method, "preset": self.preset, "seed": self.seed, **grouped}

    def changed(self, **values: Any) -> "Settings":
        groups = {
            title: replace(group, **{name: values.pop(name) for name in vars(group) if name in values})
            for title, group in self._groups().items()
        }
        return replace(self, **groups, **values)

    @property
    def has_localiser(self) -> bool:
        return self.space.placing == "localiser"

    @property
    def side_multiple(self) -> int:
        """What the working grid's sides must be multiples of, for the networks to halve them."""
        segmenter = self.networks.seg_block * 2 ** (len(self.networks.seg_widths) - 1)
        return max(segmenter, 1 if self.registration.reg_voxels else 2**self.networks.reg_levels)
