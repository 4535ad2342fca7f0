"""Keras layers, models and losses. Internal: the public API is `styleseg.__all__`.

Volumes are (batch, x, y, z, channels), with x running left to right. A field is a volume of three
channels: the displacement, in voxels of its own grid, from each voxel to the point it reads.
"""

from network.startup import import_tensorflow

__all__: list[str] = []

import_tensorflow()
