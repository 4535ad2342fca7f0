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
    add("--data-dir", metavar="DIR", help="where a named dataset is stored or downloaded to (default: data)")
    add("--atlas", action="append", metavar="FILE", help="a labelled scan, or a case's name; may be repeated")
    add("--atlas-labels", action="append", metavar="FILE", help="each atlas's label map")
    add(
        "--atlas-frame",
        action="append",
        type=int,
        metavar="N",
        help="if the atlas is a time series: the frame that its 3D label map belongs to, counting from 1",
    )
    add(
        "--contrasts",
        metavar="A,B",
        help="the contrasts to use, named by the endings of their file names, such as t2,adc; "
        "or the word first, to use only the first channel",
    )
    add(
        "--register-contrasts",
        action="store_true",
        help="register the other contrasts to the first, for patients who moved between acquisitions",
    )
    add("--from", dest="from_run", metavar="RUN", help="fine-tune a copy of this finished run")
    add("--corrected", metavar="DIR", help="with --from: also train on the label maps that you corrected in DIR")
    add("--leave-out", nargs="+", action="extend", metavar="SCAN", help="do not train on these scans: files or names")
    add("--label-names", metavar="FILE", help="a table of label ids and structure names")
    add("--merge", metavar="FILE", help="merge or renumber labels: a table of old and new ids, or the word tissues")
    add("--lesions", metavar="DIR", help="for anatomy-lesion: patients with a T1, a FLAIR and a lesion mask")
    add("--lesion-id", type=int, metavar="ID", help="the lesion's id in the output (default: the next free one)")
    add("--anatomy-from", metavar="RUN", help="for anatomy-lesion: take the anatomy labels from this one-shot run")
    add("--out", metavar="DIR", help="the run folder (default: runs/<dataset>)")
    add("--method", help=f"{', '.join(METHODS)} (default: the first)")
    add("--preset", help="fast or paper (default: fast, but paper for oasis, candi and mmwhs on a GPU)")
    add(
        "--iterations",
        type=int,
        metavar="N",
        help="rounds of segmentation and registration (default: 2 or 3, as the data needs)",
    )
    add("--reg-steps", type=int, metavar="N", help="training steps in each registration phase")
    add("--seg-steps", type=int, metavar="N", help="training steps in each segmentation phase")
    add(
        "--minutes",
        type=float,
        metavar="N",
        help="fit the plan to N minutes: more time can give more accuracy (0: no budget)",
    )
    add("--seed", type=int, metavar="N", help="the random seed (default: 0)")
    add("--config", metavar="FILE", help="a TOML file with any settings")
    add("--strategy", help="how to distribute training over devices: auto, single, mirrored or multi-worker")
    add("--overwrite", action="store_true", help="replace the run in --out")
    add("--check", action="store_true", help="check the dataset, list its problems and stop")
    add("--suggest-atlas", action="store_true", help="rank the scans by which is best to label, and stop")


def run(suggest_atlas: bool, **options: Any) -> None:
    from data_util.formats.options import as_one_option
    from styleseg.run.folder import remember
    from styleseg.training import train

    if suggest_atlas:
        reading = as_one_option(options.get("orientation"), None, options.get("volume"), options.get("voxel_size"))
        _suggest(options.get("dataset"), options.get("data_dir"), reading, options.get("contrasts"))
        return
    folder = train(**options)
    if not options["check"]:
        with contextlib.suppress(InputError):  # The current directory need not be writable.
            remember(folder)


def _suggest(dataset: str | None, data_dir: str | None, orientation: str | None, contrasts: str | None) -> None:
    from data_util.console import counted, say
    from data_util.datasets.contrasts import Contrasts
    from data_util.datasets.layouts import open_dataset
    from styleseg.planning.atlas_choice import TELLING, rank
    from styleseg.planning.checks import check_scans
    from styleseg.scoring.tables import show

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
    say(f"Label {best.image}: this scan is the most like the others.")
    if likeness < TELLING:
        say(
            "These scans align poorly with each other, so the ranking says little about the organ itself. If the "
            "organ is cut off or has an unusual shape in that scan, label the next scan in the list."
        )
