"""Score label maps, and compare runs. Nothing here loads TensorFlow."""
