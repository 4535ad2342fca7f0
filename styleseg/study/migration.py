"""Bring a folder of predictions from format 3 or earlier into today's record. Nothing else knows the older layout."""

import contextlib
import csv
import hashlib
import json
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_util.datasets.case import Case, file_hash
from data_util.datasets.loading import as_its_header_says
from data_util.errors import GuessedOrientation, GuessedSize, InputError, noted, warn
from data_util.files.text import read_text
from data_util.formats.reading import read_whole
from data_util.formats.table import split_name
from data_util.volume import Segment, Volume, split
from styleseg.run.folder import Run, is_run
from styleseg.study.correction import UNREVIEWED, Correction
from styleseg.study.maps import owners
from styleseg.study.model import (
    LABEL_MAP,
    LEFT_OUT,
    RIGHT,
    Failure,
    Map,
    Measured,
    Output,
    Prediction,
    Reviewed,
    RunSummary,
    Scan,
    Source,
    Version,
    stamp_of,
)
from styleseg.study.open_scan import OpenScan
from styleseg.study.runs import summary_of
from styleseg.study.scans import UNREAD
from styleseg.study.store import Study, read_as, write_record

Json = dict[str, Any]
_OLD_PARTS = ("originals", "versions", "corrections", "previous", "marks")
_GUESSES = {
    "has no orientation in its header": GuessedOrientation.note,
    "disagree on left and right": GuessedOrientation.note,
    "was taken for true": GuessedSize.note,
    "1 mm was assumed": GuessedSize.note,
}


def is_older(study: Study) -> bool:
    return not study.exists and any(any((study.home / part).glob("[!.]*.json")) for part in ("scans", "failed"))


def migrate(study: Study) -> None:
    """The caller holds the study's lock. If this is cut short, doing it again finishes it."""
    found = [read_as(Json | str, path) for path in sorted((study.home / "scans").glob("[!.]*.json"))]  # type: ignore[arg-type]
    olds: list[Json] = [old for old in found if isinstance(old, dict)]
    for run in {old["origin"]["run"]: old for old in olds}.values():
        study.save_run(_summary(study, run))
    files = {old["name"]: Path(old["source"]) for old in olds}
    for old in sorted(olds, key=lambda old: not _part(study, "corrections", old, "npz").exists()):
        _Migrating(study, old, files)()
    for path in (study.home / "failed").glob("[!.]*.json"):
        if "source" in (old := read_as(Json, path) or {}):
            study.save_failure(Failure(old["name"], old["source"], old["error"]))
            if old.get("kind") == "not counted":  # The scan's own record finds that problem again.
                study.forget_failure(old["name"])
    scans = study.scans()
    kinds = [{one.kind for one in scan.outputs.values()} - {LABEL_MAP, "pictures"} for scan in scans]
    runs = [
        run
        for run in study.runs().values()
        if any(scan.prediction.run == run.id for scan in scans if scan.is_predicted)
    ]
    study.change_requests(
        run=max(runs, key=lambda run: len(run.ancestry)).id if runs else "",
        inputs=read_as(list[str], study.home / "inputs.json") or [],
        save=sorted(set.intersection(*kinds)) if kinds else [],
        maps=sorted(one.path for scan in scans for one in scan.maps),
    )
    for part in _OLD_PARTS:
        shutil.rmtree(study.home / part, ignore_errors=True)


def _part(study: Study, folder: str, old: Json, ending: str) -> Path:
    return study.home / folder / f"{old['name']}.{ending}"


def _summary(study: Study, old: Json) -> RunSummary:
    """From the run if it is still there, or else from what the folder says of it."""
    id_ = old["origin"]["run"]
    for folder in (Path(old["run"]), study.folder.absolute().parent):
        with contextlib.suppress(InputError):
            if is_run(folder) and (run := Run.open(folder)).outcome.id == id_:
                return summary_of(run)
    colours, methods = study.folder / "colours/labels_itksnap.txt", study.folder / "methods.txt"
    rows = list(csv.reader(read_text(colours).splitlines(), delimiter=" "))[1:] if colours.exists() else []
    shades = {int(row[0]): tuple(map(int, row[1:4])) for row in rows}
    names = {row["id"]: row["structure"] for row in old.get("measurements", [])}
    names = names or dict(zip(shades or range(1, 1 + len(old["volumes"])), old["volumes"], strict=False))
    paragraph = read_text(methods).partition(" Results are given for")[0] if methods.exists() else ""
    return RunSummary(id_, old["run"], [Segment(key, name, shades.get(key)) for key, name in names.items()], paragraph)


class _Migrating:
    """One older record. A scan that was renamed had two, and the second becomes a further source."""

    def __init__(self, study: Study, old: Json, files: dict[str, Path]) -> None:
        self.study, self.old, self._files, self._origin = study, old, files, old["origin"]
        self._run = study.runs()[self._origin["run"]]
        self._structures = self._run.table.names_by_id
        self._identity, self._own = self._source()

    def _source(self) -> tuple[str, Source]:
        """With the scan's identity. Files with the same bytes hold the same scan."""
        old, hashes = self.old, self._origin["scan"]
        source = Source(old["name"], old["source"], old.get("channels", []), old.get("lead", 0), hashes)
        twin = next((one for one in self.study.scans() if one.sources[0].hashes[0] == hashes[0]), None)
        if source.is_intact:
            with contextlib.suppress(InputError):
                volume = as_its_header_says(source.case)
                source = replace(source, stamp=stamp_of(source.case.image), axes=volume.order.tolist())
                return twin.identity if twin else volume.identity(), source
        return twin.identity if twin else UNREAD + hashlib.sha256(hashes[0].encode()).hexdigest()[:24], source

    def _labels(self, path: Path) -> Volume:
        with noted(quiet=True):
            return read_whole(path, self._origin["orientation"])

    def _kept(self, scan: OpenScan, path: Path) -> str:
        labels = self._labels(path)
        return scan.keep_prediction(labels.data, labels, self._own)

    def _prediction(self, scan: OpenScan) -> Prediction | None:
        """None if the label map was edited, and no copy of it was kept. Its scan is then predicted again."""
        old, origin = self.old, self._origin
        original, label_map = _part(self.study, "originals", old, "nii.gz"), self.study.path(old["name"])
        if not original.exists():
            if not label_map.exists() or file_hash(label_map) != old["files"].get(LABEL_MAP):
                return None
            original = label_map
        warnings, previous = old.get("warnings", []), _part(self.study, "previous", old, "nii.gz")
        has_previous = previous.exists() and old.get("kept") is not None
        return Prediction(
            file=self._kept(scan, original),
            run=origin["run"],
            run_folder=old["run"],
            route=origin["route"],
            orientation=origin["orientation"],
            further=origin["scan"][1:],
            structures=self._structures,
            quality=old.get("frames") or [old["qc"]],
            folded=old.get("folded"),
            warnings=[warning for warning in warnings if "is kept as the correction of" not in warning],
            notes=sorted({note for words, note in _GUESSES.items() if any(words in one for one in warnings)}),
            appearance=old.get("look", []),
            contrast=old.get("contrast", ""),
            previous_file=self._kept(scan, previous) if has_previous else None,
            overlap=old.get("kept") if has_previous else None,
        )

    def _outputs(self, made_from: str) -> dict[str, Output]:
        """Only the networks can make their own files again, so those count as current."""
        name, found = self.old["name"], {}
        for kind, hashed in self.old["files"].items():
            folder, _, mesh = kind.partition("/")
            path = self.study.folder / folder / name / mesh if mesh else self.study.path(name, kind)
            found[self.study.key(path)] = Output(name, folder, made_from, hashed)
        return found

    def _reviewed(self, scan: OpenScan, path: Path, earlier: Reviewed | None) -> Reviewed | None:
        """Also records the user's files that it came from, as read."""
        if not path.exists():
            return earlier
        grid = self._labels(self.study.stored(scan.record.prediction.file))
        with np.load(path) as saved:
            seen = json.loads(str(saved["seen"]))
            ids, *others = (grid.in_ras(saved[f"arr_{at}"]) for at in range(len(seen) + 1))
        versions = [Version(scan.keep(one), saved_as=key) for key, one in zip(seen, others, strict=True)]
        scan.change(edits=scan.record.edits | seen, versions=[*versions, *scan.record.versions])
        slices = [
            (frame, axis, int(index))
            for frame, known in enumerate(split(ids != UNREVIEWED))
            for axis in range(3)
            for index in np.flatnonzero(np.moveaxis(known, axis, 0).all(axis=(1, 2)))
            if not known.all()
        ]
        correction = Correction(ids, tuple(slices)).added_to(scan.correction(earlier))
        return Reviewed(scan.keep(correction.ids), self._structures, [self._run.id], list(correction.slices))

    def _review(self, scan: OpenScan) -> None:
        study, old = self.study, self.old
        mark = read_as(str, _part(study, "marks", old, "json"))
        whole, before_the_mark = _part(study, "corrections", old, "npz"), _part(study, "marks", old, "npz")
        earlier = sorted((study.home / "versions" / old["name"]).glob("[!.]*"), reverse=True)
        fitting = [path for path in earlier if self._labels(path).data.shape == scan.predicted.shape]
        scan.change(versions=[*scan.record.versions, *(Version(self._kept(scan, path)) for path in fitting)])
        correction = self._reviewed(scan, before_the_mark if mark == RIGHT else whole, scan.record.correction)
        scan.change(correction=correction, is_left_out=scan.record.is_left_out or mark == LEFT_OUT)
        if mark == RIGHT:
            scan.change(approved=self._reviewed(scan, whole, None))

    def _maps(self, version: str) -> list[Map]:
        """Some were given to a scan by a guess."""
        maps = []
        for path, rows in self.old.get("maps", {}).items():
            other = Case(split_name(Path(path))[0], Path(path))
            if owners(other, self._files) != [self.old["name"]]:
                warn(f"the map {path} is no longer measured for {self.old['name']}: it may be another patient's.")
            elif other.image.exists():
                maps.append(Map(path, file_hash(other.image)))
            else:
                maps.append(Map(path, path, Measured(version, rows)))
        return maps

    def __call__(self) -> None:
        identity, source, old = self._identity, self._own, self.old
        record = self.study.scan(identity) or Scan(identity, source.axes)
        scan = _Draft(self.study, record)
        sources = [*(one for one in record.sources if one.name != source.name), source]
        scan.change(sources=sorted(sources, key=lambda one: one.axes is None), ignored=old.get("others", []))
        prediction = self._prediction(scan)
        if prediction and record.shown is None:
            scan.change(predictions=[prediction], shown=0)
        scan.change(outputs=record.outputs | self._outputs(prediction.file if prediction else ""))
        if prediction:
            self._review(scan)
            version = scan.record.version
            scan.change(
                maps=[*record.maps, *self._maps(version)],
                scores={prediction.run: Measured(prediction.file, old.get("scores", []))},
            )
            if old.get("measurements") and not scan.record.sources[0].is_intact:  # They cannot be taken again.
                scan.change(
                    measured=Measured(version, old["measurements"], old.get("corrected", ""), old.get("slices", []))
                )
        write_record(self.study.home / "records" / f"{identity}.json", scan.record)
        write_record(self.study.home / "scans" / f"{old['name']}.json", identity)


class _Draft(OpenScan):
    """Is written once, as a whole."""

    def change(self, **changes: Any) -> None:
        self.record = replace(self.record, **changes)
