"""StyleSeg V2's Fig. 6 in small: its losses and none of our additions, with narrow networks on a coarse grid."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.reliability import first_confidence_map
from benchmarks.study import Study, options, stage_scores
from styleseg.run.folder import Run
from styleseg.scoring.summary import Row

ITERATIONS = range(1, 4)
ROUTES = "registration", "segmentation"
VARIANTS: dict[str, dict[str, Any]] = {
    "StyleSeg": {"style": "ist", "cgd_weight": 0.0},
    "with WIST": {"cgd_weight": 0.0},
    "with L_cgd": {"style": "ist"},
    "with both": {},
}
# So few steps need higher rates. Our warp equals VoxelMorph's layer, and is faster. The authors' code adds
# cross-entropy: under the text's Dice alone, the softmax saturates and whole structures are lost for good.
SMALL = {
    "preset": "paper", "grid": [48, 64, 48], "reg_width": 8, "reg_levels": 3, "reg_finest": 1, "ncc_window": 5,
    "seg_widths": [8, 16, 32], "seg_depths": [1, 1, 1], "spatial_transformer": False,
    "reg_steps": 300, "seg_steps": 360, "reg_rate": 1e-3, "seg_rate": 3e-3,
}  # fmt: skip


def trained(study: Study, variant: str, seed: int) -> Run:
    settings = SMALL | study.args.set | VARIANTS[variant] | {"seed": seed}
    if settings.get("cgd_weight") == 0:  # Without real scans the steps double. In the paper, all take as many.
        settings["seg_steps"] //= 2
    return study.train(f"{variant.replace(' ', '-')}-{seed}", **settings)[0]


def by_structure(run: Run) -> np.ndarray:
    """Mean test Dice, (routes, iterations, structures)."""
    if not (record := run.folder.with_name(f"{run.folder.name}-dice.npy")).exists():
        dice = [stage_scores(run, [f"{route} {i}" for i in ITERATIONS], run.split.test, route) for route in ROUTES]
        np.save(record, np.nanmean(dice, axis=2))
    return np.load(record)


def table(dice: dict[str, np.ndarray]) -> list[Row]:
    """`dice` is (seeds, routes, iterations) for each variant."""
    return [
        {"variant": variant, "network": route}
        | {f"iteration {i}": float(values[:, at, i - 1].mean()) for i in ITERATIONS}
        | {"seeds apart, at the last": float(np.ptp(values[:, at, -1]))}
        for at, route in enumerate(ROUTES)
        for variant, values in dice.items()
    ]


def plot(dice: dict[str, np.ndarray], path: Path) -> None:
    """`dice` is (seeds, routes, iterations) for each variant. A band spans the seeds."""
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for at, axes in enumerate(figure.subplots(1, len(ROUTES))):
        for variant, values in dice.items():
            axes.plot(ITERATIONS, values[:, at].mean(axis=0), marker="o", label=variant)
            axes.fill_between(ITERATIONS, values[:, at].min(axis=0), values[:, at].max(axis=0), alpha=0.2)
        axes.set(title=ROUTES[at], xlabel="iteration", ylabel="Dice", xticks=ITERATIONS)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    study = Study(args := parser.parse_args())
    runs = {name: [trained(study, name, seed) for seed in range(args.seeds)] for name in VARIANTS}
    dice = {name: np.mean([*map(by_structure, seeds)], axis=-1) for name, seeds in runs.items()}
    plot(dice, study.out / "paper-ablation.png")
    study.report("paper-ablation", table(dice))
    # The variants share their first registration network, and so this map.
    study.report("paper-confidence", [first_confidence_map(run)._asdict() for run in runs["StyleSeg"]])


if __name__ == "__main__":
    main()
