"""Every setting, grouped by the part that reads it. The defaults are the `fast` preset, before the plan.

The checks and docs/settings.md are made from these declarations. Run `make docs` after a change.
"""

from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from typing import Any

from styleseg.run.setting_rules import Rules, setting


@dataclass(frozen=True)
class Schedule:
    iterations: int = setting(3, least=1, planned=True, main=True)
    """How many times the U-Net and the registration network are trained in turn."""
    self_training_rounds: tuple[int, ...] = setting((0, 1), paper=(1,), planned=True, main=True)
    """For each iteration, the number of rounds in which the U-Net trains on real scans. Their pseudo-labels are renewed
    between rounds. With 0, it trains on the warped atlas alone. The last number applies to all later iterations."""
    final_registration: bool = setting(False, paper=True)
    """End the last iteration with its registration phase too. This is switched on if you give `iterations`."""
    reg_steps: int = setting(100, paper=40_000, least=1, planned=True, main=True)
    """The number of steps in each registration phase."""
    seg_steps: int = setting(1260, paper=20_000, least=1, planned=True, main=True)
    """The number of U-Net steps in each iteration. An iteration without pseudo-labels takes twice as many steps,
    each with one patch instead of two."""
    localiser_steps: int = setting(450, least=1)
    """The steps in each of the localiser's three rounds."""
    reg_rate: float = setting(0.01, paper=1e-4)
    """The learning rate of the registration network."""
    seg_rate: float = setting(0.03, paper=1e-3)
    """The learning rate of the U-Net."""
    weight_averaging: float = setting(0.0, below=1, planned=True)
    """An iteration that starts from a trained U-Net ends by mixing in this share of the weights it started with."""
    pool: int = setting(24, paper=500, least=1, planned=True, main=True)
    """The largest number of scans that are registered to the atlas and given pseudo-labels."""
    warps_a_scan: int = setting(2, paper=0, planned=True)
    """How many of the atlases, mirrored ones included, are warped to each scan of the pool. 0 means all."""


@dataclass(frozen=True)
class Engine:
    minutes: float = setting(0.0, main=True)
    """A time budget, to which the plan is fitted. Training is cut short if it would take longer. 0 means no budget."""
    batch_size: int = setting(0, main=True)
    """The number of examples in a step, over all replicas. 0 means one for each replica."""
    checkpoint_seconds: float = setting(60.0, main=True)
    """The time between checkpoints. This is the only setting that may change when a training is resumed."""
    precision: str = setting("auto", choices=("auto", "float32", "mixed_bfloat16", "mixed_float16"), main=True)
    """`auto` is float16 on a GPU, bfloat16 on a CPU that supports it, and float32 otherwise."""
    optimizer: str = setting("muon", paper="adam", choices=("muon", "adam"))
    """`muon` trains the hidden kernels with Muon, and the other weights with Adam."""
    decay: bool = setting(True, paper=False)
    """In each phase, warm the learning rate up and then let it fall along a cosine."""


@dataclass(frozen=True)
class WorkingSpace:
    placing: str = setting("affine", choices=("affine", "body", "localiser"), planned=True, main=True)
    """The initial alignment. `affine` aligns each scan to the atlas. `body` also searches every position, evens out the
    brightness, and uses a wider and coarser grid, a smoother prior and patches of background. `localiser` is `body`
    with the localiser in place of affine alignment."""
    grid: tuple[int, ...] = setting((), paper=(128, 128, 128), least=1, main=True)
    """The working grid, in voxels. An empty list keeps the atlas's own resolution."""
    max_voxels: int = setting(6_000_000, least=4096, main=True)
    """Without a `grid`, a larger atlas is downsampled to about this many voxels."""
    bias_correction: bool = setting(False, paper=True, main=True)
    """Apply N4 bias field correction, unless the atlas is CT."""
    symmetry: bool = setting(True, paper=False, main=True)
    """Use the mirrored atlas too, if the anatomy is symmetric between left and right."""
    keep_slices: bool = setting(True, paper=False, planned=True)
    """Do not interpolate between slices that are at least 2.5 times as thick as their pixels are wide."""
    hounsfield: bool = setting(True)
    """Use one intensity window for all CT scans."""
    search_rotations: bool = setting(True)
    """If a scan aligns poorly, try it rotated by right angles too. A rotation must align clearly better than the
    upright scan does at the same place. Predict keeps the rotation only if the U-Net also rates it higher."""


@dataclass(frozen=True)
class Networks:
    published_networks: bool = setting(False, paper=True)
    """Use the published kernel sizes and skip connections, in place of those that are fast on a CPU."""
    norm: bool = setting(False, paper=True)
    """Use instance normalisation. A volume can then not be predicted in tiles."""
    reg_network: str = setting("pcnet", choices=("pcnet", "voxelmorph"))
    """The architecture of the registration network."""
    reg_width: int = setting(8, paper=16, least=1)
    """The number of channels in the registration network's first level."""
    reg_levels: int = setting(3, paper=4, least=2)
    """How many times the registration network halves its grid."""
    reg_finest: int = setting(1, paper=0)
    """The finest level that predicts a displacement field. 0 is the network's whole grid."""
    seg_widths: tuple[int, ...] = setting((32, 64, 96), paper=(8, 16, 32, 64, 128), least=1, main=True)
    """The number of channels in each level of the U-Net."""
    seg_depths: tuple[int, ...] = setting((1, 2, 2), paper=(2, 2, 2, 2, 2), least=1)
    """The number of convolutions in each level's residual block."""
    seg_block: int = setting(2, paper=1, least=1, most=2)
    """With 2, the U-Net's first level works on blocks of 2³ voxels."""
    seg_flat: int = setting(2)
    """With thick slices, the number of the U-Net's levels that convolve only within a slice."""
    planar: bool = setting(False)
    """Segment each coronal slice on its own. This needs `seg_block = 1`."""
    dropout: float = setting(0.0, paper=0.1, below=1)
    """The dropout rate in the U-Net's encoder."""
    prior: bool = setting(True, paper=False)
    """Give the U-Net a prior: the probability of each structure at each position."""


@dataclass(frozen=True)
class RegistrationSettings:
    reg_voxels: int = setting(100_000, paper=0)
    """The number of voxels in the registration network's grid. 0 means the working grid."""
    ncc_window: int = setting(3, paper=9, least=2)
    """The side of the window for local normalised cross-correlation, in voxels."""
    smooth_weight: float = setting(0.6, paper=1.0)
    """The weight of the smoothness loss."""
    weak_weight: float = setting(1.0)
    """The weight of L_weak, which compares the warped atlas's labels with the pseudo-labels."""
    fold_weight: float = setting(10.0, paper=0.0)
    """The weight of the penalty on folds in the displacement field."""
    fcc_weight: float = setting(0.0)
    """The weight of the content consistency loss. The method `styleseg` sets it to 1."""
    discrete_search: bool = setting(False, planned=True)
    """Start the refinement by trying every displacement, in place of its coarsest level."""
    refine_steps: int = setting(30, paper=0, planned=True, main=True)
    """The steps of gradient descent that refine each scan's displacement field, at the coarsest level."""
    refine_voxels: int = setting(700_000, least=1000, planned=True)
    """The largest number of voxels in the refinement's finest level, during training."""
    whole_confidence: bool = setting(True, paper=False)
    """Compute the confidence map from the refined fields, and not from the network's fields alone."""
    spatial_transformer: bool = setting(False, paper=True)
    """Warp with VoxelMorph's layer. Our own layer gives the same result, and is faster."""


@dataclass(frozen=True)
class PatchSampling:
    patch: int = setting(48, paper=0, planned=True, main=True)
    """The side of a training patch, in voxels. 0 means the whole volume."""
    patch_slices: int = setting(6, least=1)
    """The number of slices in a patch, if the slices are thick."""
    prior_dropout: float = setting(0.0, below=1, planned=True)
    """The share of examples that get a flat prior. Above 0, a prediction is the mean of two: with and without it."""
    augment: float = setting(1.0, planned=True, main=True)
    """The strength of the random affine and B-spline transforms."""
    swelling: float = setting(0.0, most=1, planned=True)
    """The share of the examples with true labels in which each structure is randomly enlarged or shrunk."""
    shrinks_to: float = setting(0.2, least=0.01, most=1, planned=True)
    """The smallest share of its volume to which `swelling` shrinks a structure."""
    intensity_augmentation: float = setting(1.0, paper=0.0, planned=True, main=True)
    """The strength of random gamma, bias field and noise."""
    contrast_augmentation: float = setting(0.0, planned=True)
    """The strength of random intensity curves, and of a random brightness for each structure."""


@dataclass(frozen=True)
class StyleTransfer:
    style: str = setting("wist", choices=("none", "ist", "wist"))
    """The kind of Fourier style transfer."""
    bins: int = setting(10, least=1)
    """The number of confidence bins in WIST."""
    varied_style: bool = setting(True, paper=False)
    """WIST also styles the voxels that have no confidence, and each example takes a random share of the result."""


@dataclass(frozen=True)
class SegmentationLoss:
    cross_entropy: float = setting(1.0)
    """The weight of cross-entropy, beside the Dice loss. The authors' code has it, though the paper's text does not."""
    cgd_weight: float = setting(1.0, paper=0.5, planned=True)
    """The weight of L_cgd, the loss on real scans. With 0, real scans supply only styles and shapes."""


@dataclass(frozen=True)
class PseudoLabelling:
    self_training: bool = setting(True, paper=False)
    """L_cgd uses the pseudo-labels, in place of the warped atlas's labels."""
    labelled_share: float = setting(0.0, most=1)
    """The share of L_cgd's patches that come from an unwarped atlas. `--from` sets 0.3 on the run's own scans."""
    select_scans: bool = setting(True, paper=False)
    """Skip the scans whose pseudo-labels agree with the warped atlas much less than those of most scans do."""
    fusion_weight: float = setting(0.7, paper=0.0, planned=True, main=True)
    """The weight of the warped atlases' vote in the pseudo-labels, against the U-Net's margin in probability."""
    snap: bool = setting(True, paper=False)
    """Move the borders of the pseudo-labels onto edges in the image."""
    fill_to_edges: bool = setting(False, planned=True)
    """Before that, give each area of even intensity to the structure that covers most of it. This applies only to the
    structures that have clear edges in the atlas."""


@dataclass(frozen=True)
class VolumeCorrection:
    calibration: float = setting(1.0, paper=0.0, planned=True, main=True)
    """After each round, shift the logits by this share of what gives the atlas's structures their true volumes."""
    background_bias: float = setting(0.0, planned=True)
    """What is subtracted from the background's logit when pseudo-labels are made. It enlarges the structures."""


@dataclass(frozen=True)
class Inference:
    largest_components: bool = setting(False, planned=True, main=True)
    """If a structure has more connected components than in the atlas, remove those that are tiny or have low
    confidence. A further component with high confidence stays, and the scan is flagged."""
    shifted_pass: bool = setting(False, planned=True)
    """Segment each scan a second time, shifted by one voxel, and average the results. This doubles the U-Net's time in
    predict. Symmetric anatomy gets a mirrored pass instead."""
    own_detail: bool = setting(True, paper=False)
    """When labels are resampled to a scan's own grid, use the scan's intensities to decide the voxels at a border."""
    localiser_margin: float = setting(0.02)
    """How much higher the U-Net must rate another alignment, to overrule a header or an uncertain localiser."""


@dataclass(frozen=True)
class Brainstorm:
    sampling: str = setting("independent", choices=("independent", "coupled"))
    """Brainstorm takes an example's shape and appearance from two scans or, if `coupled`, from the same scan."""
    rand_aug: bool = setting(True)
    """Brainstorm alternates its own examples with those of rand-aug."""


@dataclass(frozen=True)
class Lesions:
    mass_effect: float = setting(12.0)
    """The greatest distance by which a pasted lesion pushes the tissue around it aside, in mm."""
    oedema: float = setting(0.35, below=1)
    """The largest share of the T1's brightness that is lost around a pasted lesion."""
    paste_steps: int = setting(800)
    """The number of steps that train the T1 branch on pasted lesions, before co-training."""
    calibrate_border: bool = setting(True)
    """Shift the lesion's logit by the amount that gives the training patients their best Dice."""
    meta_steps: int = setting(40, least=1)
    """The number of steps of co-training, and of joint training."""
    meta_rate: float = setting(2e-5)
    """The learning rate of co-training and of joint training."""
    meta_patch: int = setting(48)
    """The side of a patch in co-training and in joint training, in voxels."""
    adapt_steps: int = setting(0, paper=10)
    """The number of steps that adapt the model to each new patient. 0 switches adaptation off."""
    folds: int = setting(1, least=1)
    """The number of models that vote."""
    fills: int = setting(0)
    """The number of lesion fills that vote, for each model. With 0, each adaptation step draws its own fill."""
    lesion_ml: float = setting(0.03)
    """Remove the parts of a lesion that are smaller than this, in ml. Only voxels of high confidence count."""
    lesion_share: float = setting(0.0)
    """Remove the parts below this share of the largest part. If `lesion_ml` is 0 too, the lesion is not cleaned."""


@dataclass(frozen=True)
class Settings:
    """No two groups share a name, so users give a setting without its group."""

    method: str = setting("styleseg-v2", main=True)
    """The method to train."""
    preset: str = setting("fast", paper="paper", choices=("fast", "paper"), main=True)
    """`fast` plans the training from the data, for a CPU. `paper` uses the published settings, for a GPU."""
    seed: int = setting(0, below=2**32, main=True)
    """The seed of all random numbers."""
    schedule: Schedule = Schedule()
    engine: Engine = Engine()
    space: WorkingSpace = WorkingSpace()
    networks: Networks = Networks()
    registration: RegistrationSettings = RegistrationSettings()
    patches: PatchSampling = PatchSampling()
    style_transfer: StyleTransfer = StyleTransfer()
    loss: SegmentationLoss = SegmentationLoss()
    pseudo_labels: PseudoLabelling = PseudoLabelling()
    volumes: VolumeCorrection = VolumeCorrection()
    inference: Inference = Inference()
    brainstorm: Brainstorm = Brainstorm()
    lesions: Lesions = Lesions()

    def groups(self) -> dict[str, Any]:
        return {title: group for title, group in vars(self).items() if is_dataclass(group)}

    def by_name(self) -> dict[str, Any]:
        grouped = {name: value for group in self.groups().values() for name, value in asdict(group).items()}
        return {"method": self.method, "preset": self.preset, "seed": self.seed, **grouped}

    def changed(self, **values: Any) -> "Settings":
        groups = {
            title: replace(group, **{name: values.pop(name) for name in vars(group) if name in values})
            for title, group in self.groups().items()
        }
        return replace(self, **groups, **values)

    @property
    def has_several_rounds(self) -> bool:
        """Of self-training, in any one iteration."""
        return max(self.schedule.self_training_rounds) > 1

    @property
    def has_localiser(self) -> bool:
        return self.space.placing == "localiser"

    @property
    def side_multiple(self) -> int:
        """What the working grid's sides must be multiples of, for the networks to halve them."""
        segmenter = self.networks.seg_block * 2 ** (len(self.networks.seg_widths) - 1)
        return max(segmenter, 1 if self.registration.reg_voxels else 2**self.networks.reg_levels)


RULES: dict[str, Rules] = {
    one.name: one.metadata["rules"]
    for group in (Settings, *Settings().groups().values())
    for one in fields(group)
    if one.metadata
}
