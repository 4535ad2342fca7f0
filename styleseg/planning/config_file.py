"""Read the TOML file of `--config`."""

import re
import tomllib
from pathlib import Path
from typing import Any

from data_util.errors import InputError, warn
from data_util.files.text import read_text
from styleseg.planning.setting_checks import checked
from styleseg.run.settings import RULES


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a file. A title line, and semicolons as comment marks or line ends, are skipped."""
    # No setting's value holds a semicolon or a hash.
    rows = [line.partition("#")[0].strip() for line in read_text(path).split("\n")]
    rows = ["" if row.startswith(";") else row for row in rows]
    first = next((at for at, row in enumerate(rows) if row), None)
    if first is not None and "=" not in rows[first] and not rows[first].startswith("["):
        word = re.split(r"[\s:;,]", rows[first].lstrip("-"))[0].replace("-", "_")
        if word not in RULES:
            warn(f"line {first + 1} of {path} is not a setting, so it was skipped as a title.")
            rows[first] = ""
    for at, row in enumerate(rows):
        parts = row.split(";")
        rows[at] = "\n".join([parts[0], *(part for part in parts[1:] if "=" in part)])
    try:
        content = tomllib.loads("\n".join(rows))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Write one setting a line, as in style = "ist".'
        ) from error
    for name, value in content.items():
        if isinstance(value, dict):
            raise InputError(f"{path}: [{name}] is a section, and settings have none. Remove that line.")
    return checked({name.replace("-", "_"): value for name, value in content.items()}, f"{path}: ")
