"""The expected seconds of each kind of work, on two cores of an AMD EPYC with bfloat16.

The time budget plans with them. During training, the clock corrects them by the pace that it measures.
"""

from styleseg.run.settings import Networks, Settings

LOCALISER_STEP, A_LOCALISED_SCAN = 0.03, 0.9
A_LABELLED_VOXEL = 3.5e-7
A_PATCH, A_WEIGHT = 0.006, 9e-9
A_CHANNEL_PAIR, A_CLASS = 2.6e-10, 1.2e-8  # for each voxel of the patch
NARROWEST = 16  # channels, below which a layer runs no faster
A_REGISTRATION_STEP, A_REGISTERED_PAIR = 0.02, 1.5e-8  # The pair of channels is at one voxel, through the network.
A_WARP, A_REFINED_VOXEL, A_SEARCH = 0.15, 1e-6, 1.7


def patch_seconds(networks: Networks, voxels: float, classes: int, keeps_slices: bool = False) -> float:
    """For one pass of the U-Net, forward and back, over a patch of so many `voxels`."""
    axes = 2 if keeps_slices else 3
    pairs = [  # of channels, in each level's convolutions
        (depth + 2) * max(width, NARROWEST) ** 2 / (3 if keeps_slices and level < networks.seg_flat else 1)
        for level, (width, depth) in enumerate(zip(networks.seg_widths, networks.seg_depths, strict=True))
    ]
    at_a_voxel = sum(count / (networks.seg_block * 2**level) ** axes for level, count in enumerate(pairs))
    return A_PATCH + A_WEIGHT * 27 * sum(pairs) + voxels * (A_CHANNEL_PAIR * at_a_voxel + A_CLASS * classes)


def registration_seconds(settings: Settings, voxels: int) -> float:
    """For one training step, if the working grid has so many `voxels`."""
    networks = settings.networks
    pairs = networks.reg_width**2 / 3**networks.reg_finest
    return A_REGISTRATION_STEP + min(voxels, settings.registration.reg_voxels or voxels) * pairs * A_REGISTERED_PAIR


def warp_seconds(settings: Settings, voxels: int) -> float:
    """For warping the atlas onto one scan of the pool."""
    registration = settings.registration
    refined = min(voxels, registration.refine_voxels) if registration.refine_steps else 0
    return A_WARP + A_REFINED_VOXEL * refined + A_SEARCH * registration.discrete_search
