"""What each of the paper's ideas adds to one iteration. The variants share their warps, and see as many patches."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import styleseg
from benchmarks.study import Study, options, stage_dice
from styleseg.engine.stages import Stage
from styleseg.methods import styleseg_v2
from styleseg.methods.parts.examples import styled
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.registrar import Registrar
from styleseg.methods.parts.rounds import iterations
from styleseg.methods.parts.segmenter import Segmenter
from styleseg.run.folder import Run

VARIANTS: dict[str, dict[str, Any]] = {
    "plain": {"style": "none", "cgd_weight": 0.0},
    "ist": {"style": "ist", "cgd_weight": 0.0},
    "wist": {"cgd_weight": 0.0},
    "wist-cgd": {"self_training": False},  # The real scans teach under the warped atlas's labels, as in the paper.
    "wist-cgd-found": {},  # They teach under a localiser's labels, if there is one.
}


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    args = parser.parse_args()

    def stages(job: Job) -> Iterator[Stage]:
        registrar = Registrar(job)
        yield registrar.fit(0, job.located)
        yield (warps := registrar.propagate(1, job.located))
        for name in args.variants:
            run = copy.copy(job.run)
            run.record = replace(run.record, settings=run.settings.changed(self_training_rounds=(1,), **VARIANTS[name]))
            segmenter = Segmenter(ablated := replace(job, run=run))
            (round_,) = next(iterations(run.settings, is_trained=False)).rounds
            if name != args.variants[-1]:  # A finished run needs one model called "segmenter".
                segmenter.learner.saved_as = name
            examples = styled(ablated, segmenter.patches, warps, job.located, round_.with_real)
            yield replace(segmenter.fit(round_, examples), name=name)

    by_seed = []
    for seed in range(args.seeds):
        out = args.out / f"ablation-{seed}"
        with mock.patch.object(styleseg_v2, "stages", stages):
            run = Run(styleseg.train(args.dataset, atlas=args.atlas or (), out=out, seed=seed, **args.set))
        by_seed.append(stage_dice(run, args.variants, run.split.test))
    rows = [
        {"variant": name, "dice": float(np.mean(dice)), "lowest": min(dice), "highest": max(dice)}
        for name, dice in zip(args.variants, np.transpose(by_seed).tolist(), strict=True)
    ]
    Study(args).report("ablations", rows)


if __name__ == "__main__":
    main()
