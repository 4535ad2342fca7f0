"""A file's bytes, however it was compressed, and the files that belong with it."""

import gzip
import math
import os
import re
from contextlib import suppress
from pathlib import Path


def content(path: Path, size: int = -1) -> bytes:
    """Compression is told by content, not by name. Reading to the end checks the gzip checksum."""
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        return gzip.GzipFile(fileobj=file).read(size) if zipped else file.read(size)


def packing_ratio(path: Path) -> float:
    """How many times larger a gzip file's content is, by the length at its end. Infinite if that cannot be told."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(4) in (b"\x1f\x8b\x08\x00", b"\x1f\x8b\x08\x08"):  # Other flags mark a file of many blocks.
            size = file.seek(-4, os.SEEK_END) + 4
            return int.from_bytes(file.read(), "little") / size
    return math.inf


def companion(path: Path, *endings: str) -> Path | None:
    """The file beside `path` that has the same name and one of `endings`."""
    stem = re.sub(r"\.\w+?(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    names = (
        f"{stem}.{case(ending)}{zipped}"
        for ending in endings
        for case in (str.lower, str.upper)
        for zipped in ("", ".gz", ".GZ")
    )
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)
