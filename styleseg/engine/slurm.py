"""The tasks that srun has started, in Slurm's own order. TensorFlow's resolver sorts hosts as text, 10 before 9."""

import itertools
import os
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from data_util.errors import InputError, warn

FIRST_PORT, PORTS_A_JOB, JOBS = 20000, 16, 500  # Jobs that share a node rarely share a port.

T = TypeVar("T")


def hosts_in(listed: str) -> list[str]:
    """From gpu[09-10,12],login to gpu09, gpu10, gpu12 and login."""

    def numbers(ranges: str) -> list[str]:
        spans = [(part.split("-")[0], part.split("-")[-1]) for part in ranges.split(",")]
        return [str(n).zfill(len(first)) for first, last in spans for n in range(int(first), int(last) + 1)]

    hosts: list[str] = []
    for pattern in re.findall(r"(?:[^,\[]|\[[^\]]*\])+", listed):
        parts = [numbers(part) if at % 2 else [part] for at, part in enumerate(re.split(r"[\[\]]", pattern))]
        hosts += map("".join, itertools.product(*parts))
    return hosts


def _counts(listed: str) -> list[int]:
    """From 2(x3),1 to 2, 2, 2 and 1."""
    return [int(count) for count, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed) for _ in range(int(times or 1))]


def _gpus_are_bound() -> bool:
    """--gpus-per-task binds them, unless --gpu-bind=none says not to."""
    tres = re.search(r"gres/gpu:([^+]*)", os.environ.get("SLURM_TRES_BIND", ""))
    binding = (os.environ.get("SLURM_GPU_BIND") or (tres[1] if tres else "")).removeprefix("verbose").lstrip(",")
    return binding != "none" if binding else bool(os.environ.get("SLURM_GPUS_PER_TASK"))


def under_a_pty() -> bool:
    """`srun --pty` starts one task, with the variables of all."""
    return "SLURM_PTY_PORT" in os.environ


@dataclass(frozen=True)
class Step:
    """This process is number `task` of `addresses`, and number `local` of the `neighbours` on its node."""

    addresses: list[str]
    task: int
    local: int
    neighbours: int

    def own(self, gpus: Sequence[T]) -> list[T]:
        """This task's share of the GPUs that it sees, unless Slurm has shared them out already."""
        if _gpus_are_bound() or not gpus:
            return list(gpus)
        each = max(len(gpus) // self.neighbours, 1)
        return list(gpus[self.local * each % len(gpus) :][:each])


def current_step() -> Step | None:
    """None unless srun has started several tasks."""
    if int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) < 2:
        return None
    if under_a_pty() and sys.stdin and sys.stdin.isatty():  # The tasks of an srun from that shell have no terminal.
        warn("this is the shell of srun --pty, which starts only one of its tasks, so training runs in one process.")
        return None
    try:
        hosts, counts = hosts_in(os.environ["SLURM_STEP_NODELIST"]), _counts(os.environ["SLURM_STEP_TASKS_PER_NODE"])
        places = [(node, local) for node, count in enumerate(counts) for local in range(count)]
        if "SLURM_NODEID" in os.environ and "SLURM_LOCALID" in os.environ:  # Ranks may go round the nodes in turn.
            node, local = int(os.environ["SLURM_NODEID"]), int(os.environ["SLURM_LOCALID"])
        else:
            node, local = places[int(os.environ["SLURM_PROCID"])]
        port = FIRST_PORT + int(os.environ.get("SLURM_JOB_ID", 0)) % JOBS * PORTS_A_JOB
        addresses = [f"{hosts[at]}:{port + offset}" for at, offset in places]
        return Step(addresses, places.index((node, local)), local, counts[node])
    except (KeyError, ValueError, IndexError) as error:
        raise InputError(f"Slurm's variables do not describe this task ({error}). Set TF_CONFIG instead.") from error
