"""Training examples made from the warped atlas."""

import numpy as np

from network.fused import compiled
from network.style import IST, WIST
from styleseg.engine.stages import Each, Example, Examples
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.patches import Cut, Patches
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.run.settings import StyleTransfer

import tensorflow as tf

_ist, _wist = IST().call, WIST().call
LEAST_VARIED = 0.5  # what the varied style makes of a confidence of 0


@compiled
def _in_style(
    warped: tf.Tensor, style: tf.Tensor, confidence: tf.Tensor, draws: tf.Tensor, share: tf.Tensor | None, kind: str
) -> tf.Tensor:
    if kind == "ist":
        image = _ist(warped, style, draws[:, 0])
    elif share is None:
        image = _wist(warped, style, confidence, draws)
    else:
        raised = LEAST_VARIED + (1 - LEAST_VARIED) * confidence
        image = warped + share * (_wist(warped, style, raised, draws, LEAST_VARIED) - warped)
    if warped.shape[-1] > 1:  # A contrast that the scan lacks lends no style.
        image = tf.where(tf.reduce_max(style, (1, 2, 3), keepdims=True) > 0, image, warped)
    return tf.where(warped > 0, tf.maximum(image, 1e-3), 0.0)  # The transform rings into empty background.


def restyled(
    settings: StyleTransfer, warped: tf.Tensor, style: tf.Tensor, confidence: tf.Tensor, rng: np.random.Generator
) -> tf.Tensor:
    """`warped` with the appearance of `style`, given the `confidence`. All are (1, x, y, z, channels)."""
    draws = rng.random((1, settings.bins), np.float32)
    if settings.style == "none":
        return warped
    is_varied = settings.style == "wist" and settings.varied_style
    share = np.array(rng.random(), np.float32) if is_varied else None
    return _in_style(warped, style, confidence, draws, share, settings.style)


def styled(job: Job, patches: Patches, warps: Each, labels: PseudoLabels | None, with_real: bool) -> Examples:
    """The warped atlas in a scan's style and, `with_real`, a real scan with the labels that we have for it."""
    settings = job.settings.pseudo_labels

    def warped_onto(
        scan: int, cut: Cut, rng: np.random.Generator, reshaped: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """An atlas's image and classes, and the confidence in them."""
        atlas = job.pick_atlas(scan, rng)
        in_atlas = cut.through(warps.read(scan, f"field{atlas}"))
        if reshaped:
            in_atlas = patches.reshaped(in_atlas, atlas, rng)
        confidence = cut.image(warps.read(scan, f"confidence{atlas}"))
        return in_atlas.image(job.atlases.images[atlas]), in_atlas.taught(job.atlases, atlas), confidence

    def labelled(rng: np.random.Generator) -> Example:
        atlas, cut = job.atlases.pick(rng), patches.draw(rng)
        return patches.example(rng, cut, cut.image(job.atlases.images[atlas]), cut.taught(job.atlases, atlas))

    def real(rng: np.random.Generator) -> Example:
        if settings.labelled_share and rng.random() < settings.labelled_share:
            patch = labelled(rng)
            return patch | {"confidence": tf.ones_like(patch["classes"], tf.float32)}
        # Another place in another scan, so that one step sees twice as many structures.
        scan, cut = (labels if labels is not None and settings.select_scans else warps).pick(rng), patches.draw(rng)
        if not warps.has(scan) and not settings.self_training:  # A time limit left it out.
            scan = warps.pick(rng)
        image = cut.image(job.cohort.image(scan))
        if settings.self_training and labels is not None and scan in labels.selected:
            classes, confidence = cut.classes(labels.classes(scan)), tf.ones_like(image[..., :1])
            if job.settings.registration.whole_confidence and warps.has(scan):  # Errors are where the warp's are.
                confidence = (1 + cut.image(warps.read(scan, f"confidence{job.pick_atlas(scan, rng)}"))) / 2
        else:
            _, classes, confidence = warped_onto(scan, cut, rng)
        return patches.example(rng, cut, image, classes, exact=False) | {"confidence": confidence}

    def example(rng: np.random.Generator) -> Example:
        scan, cut = warps.pick(rng), patches.draw(rng)
        style = cut.image(job.cohort.image(scan))
        warped, classes, confidence = warped_onto(scan, cut, rng, reshaped=True)
        image = restyled(job.settings.style_transfer, warped, style, confidence, rng)
        for_the_report = {"warped": warped, "style": style, "mirror_confidence": confidence}
        result = patches.example(rng, cut, image, classes) | for_the_report
        if with_real:
            result["real"] = real(rng)
        return result

    return example
