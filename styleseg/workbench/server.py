"""Serve the workbench on this machine alone, until it is stopped."""

import contextlib
import logging
import os
import secrets
import socket
import sys
import webbrowser
from pathlib import Path

import waitress

from data_util.console import counted, say
from data_util.datasets.contrasts import Contrasts
from data_util.errors import InputError
from data_util.files.atomic import StorageError
from data_util.formats.options import VoxelSize, as_one_option
from styleseg.planning.config_file import read_config
from styleseg.study.home import Home
from styleseg.workbench.routes import Workbench
from styleseg.workbench.workspace import Workspace

HOST, THREADS = "127.0.0.1", 6


def _has_a_screen() -> bool:
    """Without one, `webbrowser` would start a text browser in the terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def listener_for(home: Home, wanted: int) -> socket.socket:
    """By default on the study's last port, if that is free. A page that is still open can then save what it holds."""
    for port in [wanted] if wanted else [home.claim().port, 0]:
        with contextlib.suppress(OSError, OverflowError):
            listener = socket.create_server((HOST, port))
            with contextlib.suppress(StorageError):
                home.change(port=listener.getsockname()[1])
            return listener
    raise InputError(f"--port {wanted} is taken, or not allowed. Give another, or leave it out.")


def serve(
    scans: str,
    run: str | None = None,
    out: str | None = None,
    config: str | None = None,
    port: int = 0,
    no_browser: bool = False,
    orientation: str | None = None,
    contrasts: str | None = None,
    register_contrasts: bool = False,
    voxel_scale: float | None = None,
    volume: int | None = None,
    voxel_size: VoxelSize | None = None,
) -> None:
    orientation = as_one_option(orientation, voxel_scale, volume, voxel_size)
    if config:
        read_config(Path(config))
    named = Contrasts.named(contrasts.split(",")) if contrasts else None
    space = Workspace(Path(scans), Path(run) if run else None, Path(out) if out else None, orientation, named)
    token = secrets.token_urlsafe(24)
    workbench = Workbench(space, Path(config).absolute() if config else None, token, register_contrasts)
    listener = listener_for(space.home, port)
    port = listener.getsockname()[1]
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # Thumbnails come in crowds.
    server = waitress.create_server(workbench.app, sockets=[listener], threads=THREADS)
    address = f"http://{HOST}:{port}/?token={token}"
    say(f"The workbench has {counted(len(space.found), 'scan')}. Open this address, and do not share it:\n  {address}")
    tunnel = f"ssh -N -L {port}:{HOST}:{port} {socket.gethostname()}"
    say(f"If your browser is on another computer, first run this on that computer: {tunnel}")
    say("Ctrl-C stops it. Drawings are saved as you go, and a training can be resumed.")
    if not no_browser and _has_a_screen():
        webbrowser.open(address)
    try:
        server.run()
    finally:
        if workbench.job.is_ours:
            say("Saving the training's state.")
            workbench.job.stop()
            workbench.job.wait()
        space.updater.wait()
