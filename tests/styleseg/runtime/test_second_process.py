import os
import subprocess
import sys
from pathlib import Path

import pytest

from styleseg.runtime.second_process import in_a_second_process
from styleseg.runtime.threads import usable_cores

pytestmark = pytest.mark.skipif(sys.platform != "linux" or usable_cores() == 1, reason="needs fork and two cores")
START = """
import os, signal
from styleseg.runtime.second_process import OWN_PROCESS, in_a_second_process
os.environ[OWN_PROCESS] = str(os.getpid())
work = in_a_second_process(lambda number: (1 / number, os.getpid()))
quarter, second = work(4)
print(quarter, second == os.getpid(), flush=True)
"""


def printed(more):
    """It returns only once every process has closed the pipes."""
    command, root = [sys.executable, "-c", START + more], Path(__file__).parents[3]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=root)
    assert not done.stderr
    return done.stdout.split()


def test_results_and_errors_come_back():
    assert printed("try: work(0)\nexcept ZeroDivisionError: print('raised')") == ["0.25", "False", "raised"]


@pytest.mark.parametrize("stop, is_here", [("SIGKILL", "True"), ("SIGINT", "False"), ("SIGTERM", "False")])
def test_the_work_goes_on_whatever_the_second_process_is_sent(stop, is_here):
    more = f"os.kill(second, signal.{stop}); half, where = work(2); print(half, where == os.getpid())"
    assert printed(more)[2:] == ["0.5", is_here]


def test_it_does_not_outlive_a_killed_command():
    assert printed("os.kill(os.getpid(), signal.SIGKILL)") == ["0.25", "False"]


def test_a_program_that_imports_us_is_never_copied():
    assert in_a_second_process(lambda _: os.getpid())(0) == os.getpid()
