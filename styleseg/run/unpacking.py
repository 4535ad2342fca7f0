"""Open a packed model. It is a stranger's file, so it may hold only what a run holds, and name no file outside it."""

import atexit
import functools
import io
import json
import re
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

from data_util.datasets.case import Case
from data_util.errors import InputError
from styleseg.run.pack_checks import damaged_part, fits_its_weights
from styleseg.run.record import Record, Split

METHODS_TEXT, MODEL_CARD = "methods.txt", "README.md"
MOST_BYTES = 2**31  # once unpacked, and again within each model
_NAME = r"[a-z0-9_-]{1,64}"
_MEMBER = re.compile(rf"run\.json|methods\.txt|README\.md|{_NAME}\.keras|atlas/{_NAME}\.npy")
_MODEL_MEMBER = re.compile(r"config\.json|metadata\.json|model\.weights\.h5")
_OUR_MODULE = re.compile(r"network\.(unet|pcnet|voxelmorph_net)|styleseg\.methods\.lesions\.joint")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    TypeError,
    RuntimeError,
    OSError,
    IndexError,
    AttributeError,
    OverflowError,
)
ATLAS = Case("atlas", Path("the packed atlas"), Path("its labels"))  # No such files are ever looked for.


def _refusal(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is refused as a packed model: {cause}. Ask for a file that styleseg pack wrote.")


def _check_members(archive: zipfile.ZipFile, allowed: re.Pattern[str], path: Path) -> None:
    """zipfile reads no more of a member than its stated size, if it is stored or deflated."""
    for member in archive.infolist():
        if not allowed.fullmatch(member.filename) or member.compress_type not in (
            zipfile.ZIP_STORED,
            zipfile.ZIP_DEFLATED,
        ):
            raise _refusal(path, f"it holds {member.filename!r}, which is no part of a run")
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise _refusal(path, f"it unpacks to over {MOST_BYTES / 2**30:.0f} GiB")


def _is_plain(value: Any) -> bool:
    """Whether Keras will make no object of it."""
    if isinstance(value, dict):
        is_object = value.get("class_name", "__tuple__") != "__tuple__" or "module" in value
        return not is_object and all(map(_is_plain, value.values()))
    return not isinstance(value, list) or all(map(_is_plain, value))


def _check_model(model: Path, path: Path) -> None:
    """Keras's safe mode would still import modules and build any of its own classes, and HDF5 follows links."""
    import h5py

    with zipfile.ZipFile(model) as archive:
        _check_members(archive, _MODEL_MEMBER, path)
        config, weights = json.loads(archive.read("config.json")), io.BytesIO(archive.read("model.weights.h5"))
    is_ours = (
        _OUR_MODULE.fullmatch(config["module"]) and config["registered_name"] == f"styleseg>{config['class_name']}"
    )
    if not is_ours or not _is_plain(list(config.values())):
        raise _refusal(path, f"{model.name} is not one of our networks")
    with h5py.File(weights) as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        if not all(isinstance(link, h5py.HardLink) for link in links.values()):
            raise _refusal(path, f"{model.name} links to other files")
        arrays = [file[name] for name in links if isinstance(file[name], h5py.Dataset)]
        if (
            any(one.is_virtual or one.external for one in arrays)
            or sum(one.nbytes for one in arrays) > weights.getbuffer().nbytes
        ):
            raise _refusal(path, f"{model.name} keeps its weights elsewhere, or claims too many")
        if not fits_its_weights(config, [one.size for one in arrays]):
            raise _refusal(path, f"{model.name} describes a network that is larger than the weights in its file")


@functools.cache
def _unpacked(path: Path, _stamp: tuple[int, ...]) -> Path:
    folder = Path(tempfile.mkdtemp(prefix="styleseg-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_members(archive, _MEMBER, path)
                archive.extractall(folder)
            for model in folder.glob("*.keras"):
                _check_model(model, path)
        except _DAMAGE as error:
            raise InputError(
                f"{path} is neither a run's folder nor a whole packed model. Give one of those, or copy it again."
            ) from error
    return folder


def unpacked(path: Path) -> Path:
    """A folder that lasts as long as this process."""
    status = path.stat()
    return _unpacked(path, (status.st_ino, status.st_mtime_ns, status.st_size))


def check_record(record: Record, path: Path) -> None:
    names_a_file = record.split != Split([ATLAS], [], [], []) or record.corrections
    if names_a_file or not record.outcome or not all(re.fullmatch(_NAME, name) for name in record.outcome.models):
        raise _refusal(path, "its record is unfinished, or names files outside it")
    if part := damaged_part(record, unpacked(path)):
        raise InputError(f"{path} has a missing or damaged {part}. Ask for the packed model again.")
