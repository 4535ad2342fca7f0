"""What must be settled before TensorFlow loads. Nearly all of the suite's time is tracing and compiling."""

import atexit
import os
import shutil
import tempfile

# Every process of one test run, the commands' too, reuses what XLA has compiled for another.
if "PYTEST_XDIST_WORKER" not in os.environ:
    compiled = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, compiled, ignore_errors=True)
    os.environ["TF_XLA_FLAGS"] = f"--tf_xla_persistent_cache_directory={compiled}"
