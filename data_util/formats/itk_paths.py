"""Give ITK a path that it can open. On Windows it opens none with an accent, and elsewhere none that is not UTF-8."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_DATA_FILE = re.compile(rb"(?mi)^(data ?file: *|ElementDataFile *= *)(?!LOCAL\r?$)(.+?)\r?$")
_HEADER_END = re.compile(rb"\r?\n\r?\n|ElementDataFile[^\n]*\n|\Z")


@contextmanager
def plain_folder() -> Iterator[Path]:
    """A private, temporary folder whose path is ASCII. Windows keeps the usual one under the user's name."""
    places = tempfile.gettempdir(), os.environ.get("PUBLIC"), os.environ.get("PROGRAMDATA"), "/tmp"
    usable = (place for place in places if place and place.isascii() and os.access(place, os.W_OK))
    with tempfile.TemporaryDirectory(dir=next(usable, None)) as folder:
        yield Path(folder)


def _link(source: Path, target: Path) -> None:
    try:
        target.symlink_to(source.absolute())
    except OSError:  # Windows allows links only to administrators.
        shutil.copyfile(source, target)


@contextmanager
def openable(path: Path, header: bytes, rewrite: Callable[[bytes], bytes] = bytes) -> Iterator[Path]:
    """An NRRD or MetaImage file, or a stand-in for it whose header has been rewritten. `header` is its first part."""
    named = _DATA_FILE.search(header)
    if str(path).isascii() and rewrite(header) == header and (not named or named[2].isascii()):
        yield path
        return
    with plain_folder() as folder:
        content, stand_in = path.read_bytes(), folder / f"scan{path.suffix}"
        end = next(_HEADER_END.finditer(content)).end()
        text = rewrite(content[:end])
        if named and (voxels := path.parent / os.fsdecode(named[2])).is_file():
            _link(voxels, folder / "voxels.raw")
            text = _DATA_FILE.sub(rb"\1voxels.raw", text)
        elif named:  # A list or a pattern of files.
            for sibling in filter(Path.is_file, path.parent.iterdir()):
                if sibling.name != stand_in.name:
                    _link(sibling, folder / sibling.name)
        stand_in.write_bytes(text + content[end:])
        yield stand_in
