"""The commands behind the page's buttons. They are those that a user would type."""

import json
from dataclasses import dataclass
from pathlib import Path

from data_util.datasets.case import Case
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from data_util.files.atomic import write_text
from styleseg.run.folder import Run
from styleseg.workbench.study import Study

Command = list[str]


def _command(name: str, *arguments: Path, overwrite: bool = False, **options: object) -> Command:
    named = [f"--{option.rstrip('_').replace('_', '-')}={value}" for option, value in options.items() if value]
    return [name, *map(str, arguments), *named, *["--overwrite"] * overwrite]


@dataclass(frozen=True)
class Commands:
    """`config` is the user's file of settings for a first training."""

    study: Study
    config: Path | None

    def _predict(self, run: Path) -> Command:
        study = self.study
        return _command("predict", study.folder, run=run, out=study.outputs().folder, orientation=study.orientation)

    def _finished(self) -> Run:
        if (run := self.study.lineage().finished) is None:
            raise InputError("no run has finished yet. Label a scan, and train on it.")
        return run

    def train(self, atlas: Case) -> list[Command]:
        """From nothing, in place of any first run."""
        study = self.study
        if not study.drawing(atlas).exists():
            raise InputError(f"{atlas.name} has no labels yet. Draw them, or take them from a file.")
        labelled = {"dataset": study.folder, "atlas": atlas.image, "atlas_labels": study.drawing(atlas)}
        options = {"out": study.first_run, "config": self.config, "orientation": study.orientation}
        return [_command("train", overwrite=True, **labelled, **options), self._predict(study.first_run)]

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
            train = _command("train", dataset=self.study.folder, orientation=run.record.orientation)
            for atlas in run.split.atlases:
                train += [f"--atlas={atlas.image}", f"--atlas-labels={atlas.labels}"]
        return [[*train, f"--out={run.folder}", f"--config={config}"], self._predict(run.folder)]

    def predict(self) -> list[Command]:
        """It also brings the tables and the report up to date with the corrections."""
        return [self._predict(self._finished().folder)]
