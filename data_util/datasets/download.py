"""Download and unpack the public datasets that allow it."""

import shutil
import tarfile
from dataclasses import dataclass
from pathlib import Path

import pooch

from data_util.errors import InputError, warn
from data_util.files.atomic import PARTIAL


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
        "It is licensed CC BY-SA 4.0; cite Simpson et al. 2019.",
        (".nii.gz", ".json"),
    ),
}


def fetch(source: Source, folder: Path) -> None:
    """Fill `folder`, which appears only once it is whole. An archive already beside it is used, and kept."""
    name = source.url.rsplit("/", 1)[1]
    by_hand = f"Download {source.url} yourself, and unpack it into {folder}."
    present = (folder.parent / name).exists()
    warn(f"fetching {name} ({source.size}) for {folder}. {source.terms}")
    pooch.get_logger().setLevel("ERROR")
    try:
        archive = Path(pooch.retrieve(source.url, source.checksum, name, folder.parent, progressbar=True))
    except ValueError as error:
        raise InputError(f"{name} arrived damaged: its checksum is wrong. Try again. Or: {by_hand}") from error
    except OSError as error:
        raise InputError(f"cannot download {name} ({type(error).__name__}). {by_hand}") from error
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
            f"cannot unpack {archive} ({error}). Check the free space, and run the command again."
        ) from error
    finally:
        shutil.rmtree(unpacked, ignore_errors=True)
    if not present:
        archive.unlink()
