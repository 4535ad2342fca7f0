"""Correct a scan's alignment by a coarse network, which sees its whole field of view with each voxel's position."""

from dataclasses import replace

import numpy as np

from data_util.geometry.coarse_scan import CoarseScan
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Placed
from data_util.geometry.whole_view import whole_view
from network.unet import UNet
from network.warp import grid
from styleseg.inference import tensors
from styleseg.inference.choosing import clear_winner
from styleseg.inference.location import CoarseAtlas, Location, probabilities_of
from styleseg.run.trained import TrainedModel

import tensorflow as tf

POSE_MUST_GAIN = 0.03  # in Dice with what the network has seen, over alignment


def with_position(image: tf.Tensor) -> tf.Tensor:
    """From (1, slices, rows, columns, contrasts) to the coarse network's input. Positions run from 0 to 1."""
    shape = image.shape[1:4]
    return tf.concat([image, grid(shape) / np.float32(shape)], -1)


class Cascade:
    """A run's coarse network, applied to scans that are `aligned` already."""

    def __init__(self, trained: TrainedModel, model: UNet) -> None:
        self.space, self.model = trained.space, model
        self.atlas = CoarseAtlas(trained, whole_view(trained.space.atlas, trained.space, trained.space.matrix))

    def view(self, scan: Scaled, aligned: Placed) -> CoarseScan:
        return whole_view(scan, self.space, aligned.matrix)

    def pose_of(self, aligned: Placed) -> np.ndarray:
        return aligned.matrix @ np.linalg.inv(self.space.matrix)

    def search(self, scan: Scaled, aligned: Placed) -> Location:
        view = self.view(scan, aligned)
        return self.atlas.location(view, probabilities_of(self.model, with_position(tensors.image(view.image))))

    def placed(self, scan: Scaled, aligned: Placed, location: Location) -> Placed:
        """As aligned, unless the network's own pose lays the atlas on what it has seen clearly better."""
        poses = [self.pose_of(aligned), self.atlas.pose(location.coarse, location.classes)]
        fits = [self.atlas.fit(location.coarse, location.classes, pose) for pose in poses]
        if clear_winner(fits, POSE_MUST_GAIN):
            moved = self.space.place_at(scan, poses[1])
            aligned = replace(aligned, image=moved.image, matrix=moved.matrix)
        return replace(aligned, location_quality=location.quality)

    def place(self, scan: Scaled, aligned: Placed) -> Placed:
        return self.placed(scan, aligned, self.search(scan, aligned))
