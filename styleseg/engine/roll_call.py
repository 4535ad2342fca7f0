"""Wait until every worker has started. TensorFlow would wait for ever, in native code that nothing can interrupt."""

import contextlib
import socket
import time
from collections.abc import Callable, Sequence

from data_util.console import duration
from data_util.errors import InputError, some, warn

QUIET_WAIT, PAUSE = 20.0, 0.2  # seconds: before a wait is announced, and between tries
GO = b"go\n"


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def _wait(absent: Callable[[], Sequence[str]], patience: float) -> None:
    """`absent` tries once more, and names those who have not answered."""
    start, announced = time.monotonic(), False
    while missing := absent():
        if time.monotonic() - start > patience:
            raise InputError(
                f"the workers at {some(missing)} have not answered within {duration(patience)}. Start the same "
                "command on each worker. To train in one process, as in an srun --pty shell, give --strategy single."
            )
        if not announced and time.monotonic() - start > QUIET_WAIT:
            warn(f"waiting for the workers at {some(missing)} to start.")
            announced = True


def _wait_for_workers(addresses: Sequence[str], patience: float) -> None:
    """The chief listens at its own port, which TensorFlow takes over afterwards."""
    present: dict[int, socket.socket] = {}
    both = socket.has_dualstack_ipv6()
    family, port = socket.AF_INET6 if both else socket.AF_INET, _host_and_port(addresses[0])[1]
    with contextlib.ExitStack() as connections:
        with socket.create_server(("", port), family=family, dualstack_ipv6=both) as server:
            server.settimeout(PAUSE)

            def absent() -> list[str]:
                with contextlib.suppress(OSError, ValueError):
                    connection = connections.enter_context(server.accept()[0])
                    connection.settimeout(QUIET_WAIT)
                    present[int(connection.recv(16))] = connection
                return [address for worker, address in enumerate(addresses) if worker and worker not in present]

            _wait(absent, patience)
        for connection in present.values():
            connection.sendall(GO)


def _report_to_chief(addresses: Sequence[str], worker: int, patience: float) -> None:
    def absent() -> Sequence[str]:
        try:
            with socket.create_connection(_host_and_port(addresses[0]), QUIET_WAIT) as chief:
                chief.sendall(b"%d\n" % worker)
                chief.settimeout(patience)
                if chief.recv(len(GO)) == GO:
                    return []
        except OSError:
            pass
        time.sleep(PAUSE)
        return addresses[:1]

    _wait(absent, patience)


def roll_call(addresses: Sequence[str], worker: int, patience: float) -> None:
    """`addresses` are host:port, the chief's first. Gives up after `patience` seconds."""
    if worker:
        _report_to_chief(addresses, worker, patience)
    else:
        _wait_for_workers(addresses, patience)
