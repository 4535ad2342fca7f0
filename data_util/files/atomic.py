"""Write files so that a crash or a full disk leaves the old content or the new, never a part."""

import errno
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from data_util.errors import InputError

PARTIAL = ".partial-"


class StorageError(InputError):
    """The disk refuses a write, so there is no point in going on to the next scan."""


def _replace(temporary: Path, path: Path) -> None:
    try:
        os.replace(temporary, path)
    except PermissionError as error:  # The folder took the temporary file, so it is this one file that is held.
        raise StorageError(
            f"cannot replace {path}: it is open in another program, such as Excel, or is read-only. Close it there, "
            "and run the command again. Earlier results are kept."
        ) from error


@contextmanager
def replacing(path: Path, keep: bool = False) -> Iterator[Path]:
    """Give a hidden path with the same extension, and rename it to `path` once the block has written it.

    With `keep`, an existing file at `path` is not replaced.
    """
    temporary = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:])[-12:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            if not (keep and path.exists()):
                _replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        # NumPy reports a short write without an error number.
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)
        cause = "the disk is full. Free some space" if full else f"{error.strerror}. Choose a folder you can write to"
        raise StorageError(
            f"cannot write {path}: {cause}, and run the command again. Earlier results are kept."
        ) from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=1) + "\n")
