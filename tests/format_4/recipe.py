"""Write a run folder in format 4, with none of the product's code: format 1's atlas and U-Net, with a newer record.

This folder is frozen, as that of format 1 is.
"""

import shutil
from pathlib import Path

from tests.format_1 import recipe as format_1

HERE = Path(__file__).parent


def write_run(folder):
    format_1.write_run(folder)
    (folder / "registrar.keras").unlink()
    shutil.copy(HERE / "run.json", folder)
    return folder
