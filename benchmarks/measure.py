"""Time whole processes, and remember the result so that a long benchmark can be resumed."""

import json
import os
import platform
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def measure(record: Path, script: str, *arguments: object, python: str = sys.executable) -> dict[str, float]:
    """Run one of the project's scripts; give its wall-clock `seconds`, `cpu_seconds` and peak resident `gib`.

    The figures are kept in `record` and the output beside it. Delete the record to measure again.
    """
    if not record.exists():
        record.parent.mkdir(parents=True, exist_ok=True)
        command = [python, str(ROOT / script), *map(str, arguments)]
        log = record.with_suffix(".log")
        start = time.perf_counter()
        with log.open("w") as output:
            process = subprocess.Popen(
                command, stdout=output, stderr=output, env=os.environ | {"PYTHONPATH": str(ROOT)}
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{script} failed: see {log}")
        peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
        record.write_text(
            json.dumps(
                {"seconds": time.perf_counter() - start, "gib": peak, "cpu_seconds": usage.ru_utime + usage.ru_stime}
            )
        )
    return json.loads(record.read_text())


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"
