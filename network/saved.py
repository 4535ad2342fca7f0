"""Load a saved model, in Keras's safe mode."""

from pathlib import Path

from network import pcnet, unet, voxelmorph_net  # noqa: F401  Importing a model registers it with Keras.
from network.conv import IS_LOADING
from network.precision import precision

import keras


def load(path: Path, policy: str) -> keras.Model:
    before = IS_LOADING.set(True)
    try:
        with precision(policy):
            return keras.saving.load_model(path, compile=False, safe_mode=True)
    finally:
        IS_LOADING.reset(before)
