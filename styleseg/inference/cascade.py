"""Apply the cascade of a stored run: a coarse network that corrects a scan's alignment. No new run trains one."""

from dataclasses import replace

import numpy as np

from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Placed
from data_util.geometry.whole_view import whole_view
from network.unet import UNet
from network.warp import grid
from styleseg.inference import tensors
from styleseg.inference.location import CoarseAtlas, Location, probabilities_of
from styleseg.run.trained import TrainedModel

import tensorflow as tf

POSE_MUST_GAIN = 0.03  # in Dice with what the network has seen, over alignment


class Cascade:
    """The network sees a scan's whole field of view, with each voxel's position from 0 to 1."""

    def __init__(self, trained: TrainedModel, model: UNet) -> None:
        self.space, self.model = trained.space, model
        self.atlas = CoarseAtlas(trained, whole_view(trained.space.atlas, trained.space, trained.space.matrix))

    def locate(self, scan: Scaled, aligned: Placed) -> Location:
        view = whole_view(scan, self.space, aligned.matrix)
        image = tf.concat([tensors.image(view.image), grid(view.shape) / np.array(view.shape, np.float32)], -1)
        return self.atlas.location(view, probabilities_of(self.model, image))

    def place(self, scan: Scaled, aligned: Placed) -> Placed:
        """As aligned, unless the network's own pose lays the atlas on what it has seen clearly better."""
        location = self.locate(scan, aligned)
        poses = aligned.matrix @ np.linalg.inv(self.space.matrix), location.pose
        before, after = (self.atlas.fit(location.coarse, location.classes, pose) for pose in poses)
        if after > before + POSE_MUST_GAIN:
            moved = self.space.place_at(scan, location.pose)
            aligned = replace(aligned, image=moved.image, matrix=moved.matrix)
        return replace(aligned, location_quality=location.quality)
