"""Learn to segment from one labelled scan, the atlas, and a folder of unlabelled ones."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

from data_util.errors import InputError
from styleseg.methods import METHODS


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dataset", help="a folder, or one of demo, oasis, candi, mmwhs and hippocampus")
    add("--data-dir", metavar="DIR", help="where a named dataset lies, or is to be downloaded (default: data)")
    add("--atlas", action="append", metavar="FILE", help="a labelled scan, or a case's name; may be repeated")
    add("--atlas-labels", action="append", metavar="FILE", help="each atlas's label map")
    add(
        "--atlas-frame",
        action="append",
        type=int,
        metavar="N",
        help="of a time series: the frame, from 1, that 3D labels are for",
    )
    add(
        "--contrasts",
        metavar="A,B",
        help="the endings of each patient's files, as in t2,adc; or first, for the first channel alone",
    )
    add(
        "--register-contrasts",
        action="store_true",
        help="move each further contrast onto the first, for patients who moved",
    )
    add("--from", dest="from_run", metavar="RUN", help="go on from this finished run, which stays as it is")
    add("--corrected", metavar="DIR", help="with --from: learn from the label maps that you have corrected there")
    add("--leave-out", nargs="+", action="extend", metavar="SCAN", help="do not train on these scans: files or names")
    add("--label-names", metavar="FILE", help="a table of ids and names")
    add("--merge", metavar="FILE", help="a table of old and new ids, or the word tissues")
    add("--lesions", metavar="DIR", help="for anatomy-lesion: patients with a T1, a FLAIR and a lesion mask")
    add("--lesion-id", type=int, metavar="ID", help="the lesion's id in the output (default: the next free one)")
    add("--anatomy-from", metavar="RUN", help="for anatomy-lesion: take the anatomy labels from this one-shot run")
    add("--out", metavar="DIR", help="the run folder (default: runs/<dataset>)")
    add("--method", help=f"{', '.join(METHODS)} (default: the first)")
    add("--preset", help="fast, or paper: the default for the papers' datasets on a GPU")
    add(
        "--iterations",
        type=int,
        metavar="N",
        help="rounds of segmentation and registration (default: 2 or 3, as the data needs)",
    )
    add("--reg-steps", type=int, metavar="N", help="steps in each registration phase")
    add("--seg-steps", type=int, metavar="N", help="steps in each segmentation phase")
    add("--minutes", type=float, metavar="N", help="fit the whole schedule into this time")
    add("--seed", type=int, metavar="N", help="default: 0")
    add("--config", metavar="FILE", help="a TOML file with any settings")
    add("--strategy", help="auto, single, mirrored or multi-worker")
    add("--overwrite", action="store_true", help="replace the run in --out")
    add("--check", action="store_true", help="check the dataset, list its problems and stop")
    add("--suggest-atlas", action="store_true", help="rank the scans by which is best to label, and stop")


def run(suggest_atlas: bool, **options: Any) -> None:
    from styleseg.run.folder import remember
    from styleseg.training import train

    if suggest_atlas:
        _suggest(options.get("dataset"), options.get("data_dir"), options.get("orientation"), options.get("contrasts"))
        return
    folder = train(**options)
    if not options["check"]:
        with contextlib.suppress(InputError):  # The current directory need not be writable.
            remember(folder)


def _suggest(dataset: str | None, data_dir: str | None, orientation: str | None, contrasts: str | None) -> None:
    from data_util.console import counted, say
    from data_util.datasets.contrasts import Contrasts
    from data_util.datasets.layouts import open_dataset
    from data_util.formats.header import check_orientation
    from styleseg.planning.atlas_choice import TELLING, rank
    from styleseg.planning.checks import check_scans
    from styleseg.scoring.tables import show

    check_orientation(orientation)
    if dataset is None:
        raise InputError("--dataset is missing. Give the folder of scans to rank.")
    wanted = Contrasts.named(contrasts.split(",")) if contrasts else None
    cases = open_dataset(dataset, Path(data_dir) if data_dir else None, contrasts=wanted).train
    if len(cases) < 3:
        raise InputError(f"{dataset} has {counted(len(cases), 'scan')}, too few to rank. Give at least 3.")
    check_scans(cases, orientation)
    ranking = rank(cases, orientation)
    show(
        "Best to label first",
        [{"rank": at, "scan": c.name, "likeness": value} for at, (c, value) in enumerate(ranking, 1)],
    )
    best, likeness = ranking[0]
    say(f"Label {best.image}: it is the most like the others.")
    if likeness < TELLING:
        say(
            "These scans hardly align, so the ranking says little about their organ. If that scan's is cut off or "
            "of an unusual shape, take the next."
        )
