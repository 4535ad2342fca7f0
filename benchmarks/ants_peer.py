"""Segment scans with ANTs, the peer in our benchmarks: register the atlas and warp its labels."""

import argparse
import json
import time
from pathlib import Path

import ants
import numpy as np

SETTINGS: dict[str, dict[str, object]] = {"default": {}, "cc": {"syn_metric": "CC", "syn_sampling": 2}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setting", choices=SETTINGS)
    parser.add_argument("atlas")
    parser.add_argument("atlas_labels")
    parser.add_argument("out", type=Path)
    parser.add_argument("scans", nargs="+", metavar="NAME=FILE")
    parser.add_argument("--folds", action="store_true", help="also count the folded voxels, which takes time")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    atlas, labels = ants.image_read(args.atlas), ants.image_read(args.atlas_labels)
    seconds, folded = [], []
    for name, file in (scan.split("=", 1) for scan in args.scans):
        scan = ants.image_read(file)
        start = time.perf_counter()
        result = ants.registration(scan, atlas, "SyN", **SETTINGS[args.setting])
        transforms = result["fwdtransforms"]
        seconds.append(time.perf_counter() - start)
        warped = ants.apply_transforms(scan, labels, transforms, interpolator="genericLabel")
        ants.image_write(warped, str(args.out / f"{name}.nii.gz"))
        if args.folds:
            jacobian = ants.create_jacobian_determinant_image(scan, transforms[0]).numpy()
            folded.append(float(np.mean(jacobian[warped.numpy() > 0] <= 0)))
        for transform in {*transforms, *result["invtransforms"]}:
            Path(transform).unlink()
    (args.out / "ants.json").write_text(json.dumps({"seconds": seconds, "folded": folded}))


if __name__ == "__main__":
    main()
