from network.precision import precision
from styleseg.inference.tensors import Atlases
from styleseg.methods.lesions.joint import JointNet
from styleseg.methods.lesions.predictor import LesionSegmentation
from styleseg.methods.parts.segmenter import unet_arguments
from styleseg.run.folder import Run


def test_a_float16_model_is_adapted_in_float32(trained):
    run = Run(trained)
    with precision("mixed_float16"):
        model = JointNet(
            unet_arguments(run.settings.networks, len(run.table)), unet_arguments(run.settings.networks, 2)
        )
        adapted = LesionSegmentation(Atlases(run.trained), [model]).copy
    assert (model.t1.head.compute_dtype, adapted.t1.head.compute_dtype) == ("float16", "float32")
