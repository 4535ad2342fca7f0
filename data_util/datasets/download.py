"""Download and unpack the public datasets that allow it."""

import hashlib
import shutil
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path

import requests

from data_util.console import progress
from data_util.errors import InputError, warn
from data_util.files.atomic import PARTIAL

TRIES = 5  # consecutive attempts that receive no data
PAUSE, TIMEOUT = 2.0, 60.0  # seconds. The pause doubles with each try
TRANSIENT = (408, 425, 429)  # HTTP statuses under 500 that are worth another try
CHUNK = 2**16  # bytes


@dataclass(frozen=True)
class Source:
    """`wanted` holds the endings of the archive's files that we unpack."""

    url: str
    checksum: str
    size: str
    terms: str
    wanted: tuple[str, ...]


SOURCES = {
    "oasis": Source(
        "https://surfer.nmr.mgh.harvard.edu/ftp/data/neurite/data/neurite-oasis.v1.0.tar",
        "sha256:86dd117dda17f736ade8a4088d7e98e066e1181950fe8b406f1a35f7fb743e78",
        "6.6 GB",
        "The OASIS Data Use Agreement applies; cite Marcus et al. 2007 and Hoopes et al. 2021.",
        ("/aligned_norm.nii.gz", "/aligned_seg35.nii.gz", ".txt"),
    ),
    "hippocampus": Source(
        "https://msd-for-monai.s3-us-west-2.amazonaws.com/Task04_Hippocampus.tar",
        "md5:9d24dba78a72977dbd1d2e110310f31b",
        "a small archive",
        "The dataset is licensed CC BY-SA 4.0; cite Simpson et al. 2019.",
        (".nii.gz", ".json"),
    ),
}


def _append(url: str, partial: Path) -> None:
    """Make one attempt to download the rest of a file."""
    have = partial.stat().st_size
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT) as response:
        if have and response.status_code == requests.codes.range_not_satisfiable:
            return  # The file was already complete.
        response.raise_for_status()
        if response.status_code != requests.codes.partial_content:  # This server cannot resume.
            have = 0
        total = have + int(response.headers.get("Content-Length", 0))
        with partial.open("ab" if have else "wb") as file, progress("downloading") as show:
            for chunk in response.iter_content(CHUNK):
                have += file.write(chunk)
                show(have / max(total, have), f"{have / 1e6:,.0f} MB")
    if partial.stat().st_size < total:
        raise requests.ConnectionError


def _download(url: str, partial: Path, by_hand: str) -> None:
    """What has arrived stays in `partial`, for the next try or the next command."""
    partial.touch()
    failures, furthest = 0, partial.stat().st_size
    while True:
        try:
            return _append(url, partial)
        except requests.RequestException as error:
            status = None if error.response is None else error.response.status_code
            cause = type(error).__name__ if error.response is None else f"HTTP {status} {error.response.reason}"
            failures = 1 if partial.stat().st_size > furthest else failures + 1
            furthest = max(furthest, partial.stat().st_size)
            if failures >= TRIES or (status and status < 500 and status not in TRANSIENT):
                raise InputError(
                    f"cannot download {url} ({cause}). Run the command again to resume the download. {by_hand}"
                ) from error
            time.sleep(PAUSE * 2 ** (failures - 1))


def _is_intact(archive: Path, checksum: str) -> bool:
    kind, expected = checksum.split(":")
    with archive.open("rb") as file:
        return hashlib.file_digest(file, kind).hexdigest() == expected


def fetch(source: Source, folder: Path) -> None:
    """Fill `folder`, which appears only once it is complete. An archive already beside it is used, and kept."""
    name = source.url.rsplit("/", 1)[1]
    by_hand = f"You can also download {source.url} yourself, and unpack it into {folder}."
    warn(f"downloading {name} ({source.size}) into {folder}. {source.terms}")
    archive = folder.parent / name
    present = archive.exists() and _is_intact(archive, source.checksum)
    if not present:
        archive = folder.parent / f"{PARTIAL}{name}"
        folder.parent.mkdir(parents=True, exist_ok=True)
        _download(source.url, archive, by_hand)
        if not _is_intact(archive, source.checksum):
            archive.unlink()
            raise InputError(f"the downloaded {name} is damaged: its checksum is wrong. Try again. {by_hand}")
    unpacked = folder.with_name(f"{PARTIAL}{folder.name}")
    try:
        with tarfile.open(archive) as tar:
            members = (
                m
                for m in tar
                if m.isfile() and m.name.endswith(source.wanted) and not Path(m.name).name.startswith(".")
            )
            tar.extractall(unpacked, members, filter="data")
        shutil.rmtree(folder, ignore_errors=True)  # It holds hidden files at most.
        unpacked.rename(folder)
    except (OSError, tarfile.TarError) as error:
        raise InputError(
            f"cannot unpack {archive} ({error}). Check the free disk space, and run the command again."
        ) from error
    finally:
        shutil.rmtree(unpacked, ignore_errors=True)
    if not present:
        archive.unlink()
