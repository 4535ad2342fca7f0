"""StyleSeg V2's own results, as published in its tables 1 and 2 (Wang et al. 2024)."""

GRID = 128

# Dice, its deviation, HD and its deviation. The authors' code takes HD as a 95th percentile, in voxels.
STYLESEG_V2 = {
    "oasis": {"segmentation": (0.868, 0.004, 1.513, 0.247), "registration": (0.847, 0.004, 1.330, 0.239)},
    "candi": {"segmentation": (0.859, 0.007, 1.711, 0.289), "registration": (0.844, 0.005, 1.928, 0.297)},
    "mmwhs": {"segmentation": (0.901, 0.019, 4.531, 1.382), "registration": (0.894, 0.020, 4.647, 1.453)},
}
