"""Load a saved model, in Keras's safe mode."""

from pathlib import Path

import keras

from network import pcnet, unet  # noqa: F401  Importing a model registers it with Keras.
from network.precision import precision


def load(path: Path, policy: str) -> keras.Model:
    with precision(policy):
        return keras.saving.load_model(path, compile=False, safe_mode=True)
