"""Training examples made from the warped atlas."""

import numpy as np

from network.style import IST, WIST
from styleseg.engine.job import Job
from styleseg.engine.stages import Each, Example, Examples
from styleseg.inference.patches import Patches

import tensorflow as tf

_ist, _wist = (tf.function(layer.call, autograph=False) for layer in (IST(), WIST()))


def styled(job: Job, patches: Patches, warps: Each, weak: Each | None) -> Examples:
    """The warped atlas in a scan's style, and the scan itself with labels to be trusted as far as they deserve."""
    settings = job.settings

    def example(rng: np.random.Generator) -> Example:
        scan, atlas = warps.pick(rng), job.atlases.pick(rng)
        cut = patches.draw(rng)
        in_atlas = cut.through(warps.read(scan, f"field{atlas}"))
        warped, classes = in_atlas.image(job.atlases.images[atlas]), in_atlas.classes(job.atlases.classes[atlas])
        real, trust = cut.image(job.cohort.image(scan)), cut.image(warps.read(scan, f"confidence{atlas}"))
        draws = rng.random((1, settings.bins), np.float32)
        image = warped
        if settings.style != "none":
            image = _wist(warped, real, trust, draws) if settings.style == "wist" else _ist(warped, real, draws[:, 0])
            image = tf.where(warped > 0, tf.maximum(image, 1e-3), 0.0)  # The transform rings into empty background.
        result = patches.example(rng, cut, image, classes) | {
            "warped": warped,
            "mirror_confidence": trust,
        }  # for the report
        if settings.cgd_weight:
            if settings.self_training and weak is not None and weak.has(scan):
                classes, trust = cut.classes(weak.read(scan, "classes")), tf.ones_like(trust)
            result |= {"real": patches.shade(real, rng), "real_classes": classes, "confidence": trust}
        return result

    return example
