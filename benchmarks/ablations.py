"""What each of the paper's ideas adds. A seed's variants share one registration."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np

import styleseg
from benchmarks.study import Study, options, test_dice
from styleseg.engine.stages import Stage
from styleseg.methods import styleseg_v2
from styleseg.methods.parts.examples import styled
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.registrar import Registrar
from styleseg.methods.parts.segmenter import Segmenter
from styleseg.run.folder import Run

VARIANTS = {"no style transfer": "none", "IST": "ist", "WIST": "wist"}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--styles", nargs="*", default=list(VARIANTS.values()), help="the variants without L_cgd")
    args = parser.parse_args()
    args.set = {"cgd_from": 1} | args.set  # As in the paper, and so that the first iteration shows what L_cgd adds.

    def stages(job: Job) -> Iterator[Stage]:
        registrar = Registrar(job)
        yield registrar.fit(0)
        yield (warps := registrar.propagate(1))  # The full method finds these already done.
        for style in args.styles:
            run = copy.copy(job.run)
            run.record = replace(run.record, settings=replace(run.settings, style=style))
            segmenter = Segmenter(ablated := replace(job, run=run))
            segmenter.learner.saved_as = style
            fit = segmenter.fit(1, styled(ablated, segmenter.patches, warps, None, with_real=False))
            yield replace(fit, name=style, steps=job.settings.seg_steps)
        yield from styleseg_v2.alternate(job, registrar)

    results: dict[str, list[float]] = {}
    for seed in range(args.seeds):
        with mock.patch.object(styleseg_v2, "stages", stages):
            run = Run(
                styleseg.train(
                    args.dataset, atlas=args.atlas or (), out=args.out / f"ablation-{seed}", seed=seed, **args.set
                )
            )
        models = {name: style for name, style in VARIANTS.items() if style in args.styles}
        models |= {
            f"WIST with L_cgd, iteration {i}": f"segmentation-{i}" for i in range(1, run.settings.iterations + 1)
        }
        for name, dice in zip(models, test_dice(run, list(models.values())), strict=True):
            results.setdefault(name, []).append(dice)
            print(f"seed {seed}, {name}: {dice:.4f}", flush=True)
    rows = [
        {"variant": name, "dice": float(np.mean(d)), "lowest": min(d), "highest": max(d)} for name, d in results.items()
    ]
    Study(args).report("ablations", rows)


if __name__ == "__main__":
    main()
