"""A folder of predictions. It keeps a record a scan, so it knows what is done, and what is not ours to replace."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import filelock
import nibabel as nib

from data_util.atomic import replacing, write_json
from data_util.discover import OUR_FOLDER, Case, fingerprint
from data_util.errors import InputError, log
from data_util.text import write_csv
from styleseg.inference.quality import SIGNALS

Record = dict[str, Any]


class Outputs:
    def __init__(self, folder: Path) -> None:
        self.folder, self._own = folder, folder / OUR_FOLDER

    def path(self, name: str, extra: str = "") -> Path:
        return self.folder / extra / f"{name}.nii.gz"

    def picture(self, name: str) -> Path:
        return self._own / "pictures" / f"{name}.jpg"

    def record(self, name: str, kind: str = "scans") -> Record | None:
        try:
            return json.loads((self._own / kind / f"{name}.json").read_text("utf-8"))
        except (OSError, ValueError):
            return None

    def records(self, kind: str = "scans") -> Iterator[Record]:
        for path in sorted((self._own / kind).glob("[!.]*.json")):
            record = self.record(path.stem, kind)
            if record and (
                kind == "failed" or (self.path(path.stem).exists() and not self.record(path.stem, "failed"))
            ):
                yield record

    def is_done(self, case: Case, origin: Record, extras: list[str]) -> bool:
        """Whether the outputs of `origin` (run, route and scan) exist. Raises if making them would lose work."""
        record = self.record(case.name) or {"files": {}, "origin": {}, "source": str(case.image)}
        existing = [
            extra
            for extra in ("", *dict.fromkeys([*extras, *filter(None, record["files"])]))
            if self.path(case.name, extra).exists()
        ]
        foreign = [
            extra for extra in existing if fingerprint(self.path(case.name, extra)) != record["files"].get(extra)
        ]
        if record["origin"] == origin and {"", *extras} <= {*existing} & {*record["files"]}:
            if "" in foreign:
                log.warning(
                    f"{self.path(case.name)} was edited after we wrote it, and is kept. Give --overwrite to replace it."
                )
            return True
        if foreign:
            raise InputError(
                f"{self.path(case.name, foreign[0])} was edited, or not written by us. Give another --out, "
                "or --overwrite to replace it."
            )
        if existing and record["source"] != str(case.image) and record["origin"]["scan"] != origin["scan"]:
            raise InputError(
                f"{self.path(case.name)} belongs to another scan, {record['source']}. Give another --out, "
                "or --overwrite to replace it."
            )
        if existing and record["origin"] != origin:
            log.warning(
                f"{self.path(case.name)} came from another run, route or version of its scan, and is made again."
            )
        return False

    def write(self, record: Record, images: Mapping[str, nib.Nifti1Image]) -> None:
        """The record goes down before the images appear, so after a crash none of ours looks like the user's."""
        name = record["name"]
        earlier = self.record(name) or {"files": {}, "origin": None}
        kept = earlier["files"] if earlier["origin"] == record["origin"] else {}
        with ExitStack() as stack:
            files = {}
            for extra, image in images.items():
                temporary = stack.enter_context(replacing(self.path(name, extra)))
                nib.save(image, temporary)
                files[extra] = fingerprint(temporary)
            for extra in {*images, *earlier["files"].keys() - kept.keys()}:
                self.path(name, extra).unlink(missing_ok=True)
            self.update({**record, "files": kept | files})

    def update(self, record: Record) -> None:
        write_json(self._own / "scans" / f"{record['name']}.json", record)
        (self._own / "failed" / f"{record['name']}.json").unlink(missing_ok=True)

    def fail(self, case: Case, error: InputError) -> None:
        write_json(
            self._own / "failed" / f"{case.name}.json",
            {"name": case.name, "source": str(case.image), "error": str(error)},
        )

    def lock(self) -> filelock.BaseFileLock:
        """Shards take turns to rebuild the tables, so the last to finish leaves them whole."""
        return filelock.FileLock(self._own / "tables.lock")

    def write_tables(self) -> None:
        names = list(dict.fromkeys(name for record in self.records() for name in record["volumes"]))
        volumes = ([record["name"], *(record["volumes"].get(name, "") for name in names)] for record in self.records())
        write_csv(self.folder / "volumes.csv", [["scan", *names], *volumes])
        columns = ["quality", "flag", "reason", *SIGNALS]
        rows = [[r["name"], *(r["qc"].get(column, "") for column in columns), r["source"]] for r in self.records()]
        rows += [
            [r["name"], 0.0, 1, f"not segmented: {r['error']}", *[""] * len(SIGNALS), r["source"]]
            for r in self.records("failed")
        ]
        write_csv(self.folder / "qc.csv", [["scan", *columns, "file"], *rows])
