"""The ids and names of the public datasets, and the tissue classes of FreeSurfer's ids."""

from data_util.labels.merge import Merge

_SIDED = [
    "Cerebral-White-Matter", "Cerebral-Cortex", "Lateral-Ventricle", "Inf-Lat-Ventricle", "Cerebellum-White-Matter",
    "Cerebellum-Cortex", "Thalamus", "Caudate", "Putamen", "Pallidum", "Hippocampus", "Amygdala", "Accumbens",
    "VentralDC", "Vessel", "Choroid-Plexus",
]  # fmt: skip
_MIDLINE = ["3rd-Ventricle", "4th-Ventricle", "Brain-Stem"]
_LEFT, _RIGHT = ([f"{side}-{name}" for name in _SIDED] for side in ("Left", "Right"))

OASIS = dict(enumerate([*_LEFT[:10], *_MIDLINE, *_LEFT[10:], *_RIGHT], start=1))

# FreeSurfer's id for each entry of _SIDED, or 0 where CANDI's 28 structures leave it out.
_FREESURFER = [
    2, 3, 4, 0, 7, 8, 10, 11, 12, 13, 17, 18, 0, 28, 0, 0, 41, 42, 43, 0, 46, 47, 49, 50, 51, 52, 53, 54, 0, 60, 0, 0,
]  # fmt: skip
CANDI = {
    id_: name
    for id_, name in zip([*_FREESURFER, 14, 15, 16, 24], [*_LEFT, *_RIGHT, *_MIDLINE, "CSF"], strict=True)
    if id_
}

HEART = {
    205: "Myocardium", 420: "Left-Atrium", 500: "Left-Ventricle", 550: "Right-Atrium", 600: "Right-Ventricle",
    820: "Aorta", 850: "Pulmonary-Artery",
}  # fmt: skip

TISSUE_NAMES = {
    1: "Grey-Matter", 2: "Basal-Ganglia", 3: "White-Matter", 4: "Ventricles", 5: "Cerebellum", 6: "Brain-Stem",
    7: "Lesion",
}  # fmt: skip
_TISSUE_MEMBERS = {
    0: [0, 1, 6, 15, 24, 40, 45],
    2: [*range(9, 14), 17, 18, 26, *range(48, 55), 58],
    3: [2, 41, 30, 62, 77, *range(251, 256)],
    4: [4, 5, 14, 31, 43, 44, 63, 72],
    5: [7, 8, 46, 47],
    6: [16, 28, 60],
    7: [25, 57],
}
TISSUES = Merge({old: new for new, members in _TISSUE_MEMBERS.items() for old in members}, otherwise=1)
