"""The training loop, which is the same for every method. Importing any of it loads TensorFlow."""

import network  # noqa: F401  It must come before TensorFlow, to choose the fast kernels.
