"""What must be settled before TensorFlow loads. Nearly all of the suite's time is tracing and compiling."""

import atexit
import os
import shutil
import tempfile

if "PYTEST_XDIST_WORKER" not in os.environ:
    # Every process of one test run, the commands' too, reuses what XLA has compiled for another.
    compiled = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, compiled, ignore_errors=True)
    os.environ["TF_XLA_FLAGS"] = f"--tf_xla_persistent_cache_directory={compiled}"
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1"  # Compiling takes longer than running.
else:  # A worker has one core, on which spare threads only spin.
    os.environ |= dict.fromkeys(["TF_NUM_INTRAOP_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
