"""Links whose files are missing, as in a DataLad dataset that is only partly fetched."""

from pathlib import Path


def broken_links(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.name[0] != "." and path.is_symlink() and not path.exists())


def link_problem(path: Path) -> str:
    return f"{path} is a link whose file is missing. Download that file, for example with datalad get."


def absence(path: Path) -> str:
    """The error message for a missing file or a broken link."""
    return link_problem(path) if path.is_symlink() else f"{path} does not exist. Check the path."
