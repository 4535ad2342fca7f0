"""The commands behind the page's buttons. They are those that a user would type."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

from data_util.datasets.case import Case
from data_util.datasets.contrasts import FIRST
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from data_util.files.atomic import write_text
from styleseg.run.folder import Run
from styleseg.workbench.study import Study

Command = list[str]


def _command(name: str, *arguments: Path, **options: object) -> Command:
    """An option that is True is a flag, and one that is empty is left out."""
    named = {f"--{option.rstrip('_').replace('_', '-')}": value for option, value in options.items() if value}
    return [
        name,
        *map(str, arguments),
        *(flag if value is True else f"{flag}={value}" for flag, value in named.items()),
    ]


def _atlas(case: Case) -> Command:
    return _command(
        "", atlas=case.image, atlas_labels=case.labels, atlas_frame=case.frame is not None and case.frame + 1
    )[1:]


@dataclass(frozen=True)
class Commands:
    """`config` is the user's file of settings for a first training, and `registers` its --register-contrasts."""

    study: Study
    config: Path | None
    registers: bool

    def _predict(self, run: Path) -> Command:
        study = self.study
        return _command("predict", study.folder, run=run, out=study.outputs().folder, orientation=study.orientation)

    def _finished(self) -> Run:
        if (run := self.study.lineage().finished) is None:
            raise InputError("no run has finished yet. Label a scan, and train on it.")
        return run

    def _from_nothing(self, orientation: str | None, registers: bool, **more: object) -> Command:
        contrasts = ",".join(self.study.contrasts.endings) or (not self.study.contrasts.names and FIRST)
        return _command(
            "train",
            dataset=self.study.folder,
            contrasts=contrasts,
            register_contrasts=registers,
            orientation=orientation,
            **more,
        )

    def train(self, atlas: Case) -> list[Command]:
        """From nothing, in place of any first run."""
        study = self.study
        if not study.drawing(atlas).exists():
            raise InputError(f"{atlas.name} has no labels yet. Draw them, or take them from a file.")
        train = self._from_nothing(
            study.orientation, self.registers, out=study.first_run, config=self.config, overwrite=True
        )
        return [[*train, *_atlas(replace(atlas, labels=study.drawing(atlas)))], self._predict(study.first_run)]

    def improve(self) -> list[Command]:
        """From the corrections as they are now, in place of an attempt that was stopped."""
        lineage = self.study.lineage()
        out = lineage.unfinished.folder if lineage.unfinished else lineage.free
        corrected = self.study.outputs().folder
        train = _command("train", overwrite=True, from_=self._finished().folder, corrected=corrected, out=out)
        return [train, self._predict(out)]

    def resume(self) -> list[Command]:
        """With the scans and the settings of its record, whoever began it."""
        if (run := self.study.lineage().unfinished) is None:
            return self.predict()
        config, settings = self.study.drawings / OUR_FOLDER / "resumed.toml", run.settings.by_name()
        write_text(config, "".join(f"{name} = {json.dumps(settings[name])}\n" for name in run.record.given))
        if run.record.ancestry:
            corrected = self.study.outputs().folder if run.split.corrected else None
            train = _command("train", from_=self._finished().folder, corrected=corrected)
        else:
            train = self._from_nothing(run.record.orientation, run.space.handling.registers_contrasts)
            train += [word for atlas in run.split.atlases for word in _atlas(atlas)]
        return [[*train, f"--out={run.folder}", f"--config={config}"], self._predict(run.folder)]

    def predict(self) -> list[Command]:
        """It also brings the tables and the report up to date with the corrections."""
        return [self._predict(self._finished().folder)]
