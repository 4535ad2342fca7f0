"""What the page may ask for. A scan is found by its name in the study's list, never by a path."""

import functools
import io
import threading
from dataclasses import asdict, replace
from importlib import util
from pathlib import Path
from typing import Any

import flask
import numpy as np
from werkzeug.exceptions import HTTPException

from data_util.datasets.case import Case, at_even_steps
from data_util.datasets.walk import OUR_FOLDER
from data_util.errors import InputError
from data_util.labels.between import interpolated
from styleseg.planning.atlas_choice import TELLING, rank
from styleseg.results.outputs import LEFT_OUT, RIGHT
from styleseg.workbench import images, overview, saving
from styleseg.workbench.commands import Commands
from styleseg.workbench.downloads import download
from styleseg.workbench.drawing import Drawing, Json
from styleseg.workbench.guard import guard
from styleseg.workbench.job import Job
from styleseg.workbench.study import Study, shown
from styleseg.workbench.upload import MOST_MEGABYTES, uploaded

PAGE = Path(__file__).parent / "page"
COMPARED = 24  # scans, at most, among which one is suggested for labelling


def niivue_script() -> Path:
    """nilearn carries NiiVue's own build."""
    spec = util.find_spec("nilearn")
    assert spec and spec.origin
    return Path(spec.origin).parent / "_assets" / "js" / "niivue.umd.js"


def _sent() -> Json:
    sent = flask.request.get_json()
    return sent if isinstance(sent, dict) else flask.abort(400, "Reload the page.")


def _chosen(argument: str, count: int) -> int:
    index = flask.request.args.get(argument, 0, int)
    return index if 0 <= index < count else flask.abort(404, f"There is no such {argument}. Reload the page.")


def _problem(error: Exception) -> tuple[Any, int]:
    if isinstance(error, saving.Conflict):
        return {"error": "these labels were saved elsewhere meanwhile."}, 409
    if isinstance(error, HTTPException):
        too_large = f"that file is over {MOST_MEGABYTES} MB. Save it compressed, as .nii.gz or .seg.nrrd."
        text, status = too_large if error.code == 413 else error.description, error.code or 500
        return {"error": text} if flask.request.path.startswith("/api/") else text, status
    return {"error": shown(str(error))}, 400


class Workbench:
    """`app` serves one study. It runs one `job` at a time."""

    def __init__(self, study: Study, config: Path | None, token: str, registers: bool = False) -> None:
        self.study, self._commands, self._starting = study, Commands(study, config, registers), threading.Lock()
        self.job: Job | None = None
        self.app = app = flask.Flask(__name__, static_folder=PAGE, static_url_path="/page")
        app.config["MAX_CONTENT_LENGTH"] = MOST_MEGABYTES * 2**20
        guard(app, token)
        for kind in (InputError, OSError, saving.Conflict, HTTPException):
            app.register_error_handler(kind, _problem)
        scan, drawing = "/api/scans/<name>", "/api/scans/<name>/<any(atlas, prediction):kind>"
        routes: dict[tuple[str, str], Any] = {
            ("GET", "/"): lambda: flask.send_file(PAGE / "index.html"),
            ("GET", "/niivue.js"): lambda: flask.send_file(niivue_script()),
            ("GET", "/api/study"): lambda: overview.of_study(study),
            ("GET", "/api/results"): lambda: overview.of_results(study),
            ("POST", "/api/advice"): lambda: self._advice,
            ("GET", "/api/job"): self._progress,
            ("POST", "/api/job"): self._start,
            ("DELETE", "/api/job"): self._stop,
            ("GET", "/api/downloads/<name>"): self._download,
            ("GET", f"{scan}/image"): self._image,
            ("GET", f"{scan}/thumbnail"): self._thumbnail,
            ("GET", f"{scan}/picture"): self._picture,
            ("GET", f"{scan}/previous"): lambda name: saving.Prediction(study, self._case(name)).previous().to_json(),
            ("POST", f"{scan}/filled"): self._filled,
            ("POST", f"{scan}/upload"): self._upload,
            ("PUT", f"{scan}/mark"): self._mark,
            ("GET", drawing): self._load,
            ("PUT", drawing): self._save,
        }
        for (method, rule), view in routes.items():
            app.add_url_rule(rule, f"{method} {rule}", view, methods=[method])

    def _listed(self, name: str) -> Case:
        return self.study.cases.get(name) or flask.abort(404, "There is no scan of that name. Reload the page.")

    def _case(self, name: str) -> Case:
        """In a series, the frame that the request names, or else the first."""
        scan = self.study.scan(case := self._listed(name))
        return replace(case, frame=_chosen("frame", len(scan.frames))) if scan.is_series else case

    def _place(self, name: str, kind: str) -> saving.Place:
        case = self._case(name)
        return saving.AtlasLabels(self.study, case) if kind == "atlas" else saving.Prediction(self.study, case)

    @functools.cached_property
    def _advice(self) -> Json:
        cases = list(self.study.cases.values())
        best, likeness = rank(at_even_steps(cases, COMPARED), self.study.orientation)[0]
        return {"name": shown(best.name), "telling": bool(likeness >= TELLING)}

    def _image(self, name: str) -> flask.Response:
        scan = self.study.scan(self._case(name))
        packed = images.for_the_viewer(images.in_contrast(scan, _chosen("contrast", len(scan.contrasts))))
        return flask.Response(packed, headers={"Content-Encoding": "gzip"}, mimetype="application/octet-stream")

    def _thumbnail(self, name: str) -> flask.Response:
        return flask.Response(images.thumbnail(self.study.glance(self._listed(name))), mimetype="image/jpeg")

    def _picture(self, name: str) -> flask.Response:
        return flask.send_file(
            io.BytesIO(self.study.outputs().picture(self._listed(name).name).read_bytes()), "image/jpeg"
        )

    def _download(self, name: str) -> flask.Response:
        return flask.send_file(download(self.study.outputs(), name), as_attachment=True, download_name=name)

    def _load(self, name: str, kind: str) -> Json:
        drawing, version = saving.load(self._place(name, kind))
        scan = self.study.scan(self._listed(name))
        contrasts = [
            {"name": name, "missing": not one}
            for name, one in zip(self.study.contrasts.names, scan.contrasts, strict=False)
        ]
        about = {"voxel_mm3": scan.voxel_mm3, "frames": len(scan.frames), "contrasts": contrasts}
        return drawing.to_json() | about | {"version": version}

    def _save(self, name: str, kind: str) -> Json:
        sent = _sent()
        drawing = Drawing.from_json(sent, self.study.scan(self._case(name)).data.shape)
        return {
            "version": saving.save(self._place(name, kind), drawing, sent.get("version", ""), bool(sent.get("over")))
        }

    def _filled(self, name: str) -> Json:
        sent, scan = _sent(), self.study.scan(self._case(name))
        drawing = Drawing.from_json(sent, scan.data.shape)
        if sent.get("axis") not in range(3):
            flask.abort(400, "Reload the page.")
        return replace(drawing, indices=interpolated(np.array(drawing.indices), sent["axis"], scan.spacing)).to_json()

    def _upload(self, name: str) -> Json:
        scan, request = self.study.scan(self._case(name)), flask.request
        drawing, warnings = uploaded(request.stream, request.args.get("file", ""), scan, self.study.orientation)
        return drawing.to_json() | {"warnings": [shown(warning) for warning in warnings]}

    def _mark(self, name: str) -> Json:
        """It is for the labels that the page shows, and no later ones."""
        sent, place = _sent(), saving.Prediction(self.study, self._case(name))
        if sent.get("mark") not in (RIGHT, LEFT_OUT, ""):
            flask.abort(400, "Reload the page.")
        with place.lock():
            if place.version() != sent.get("version"):
                raise saving.Conflict
            place.editing.mark(sent["mark"])
        return {}

    def _progress(self) -> Json:
        return asdict(self.job.progress()) if self.job else {}

    def _start(self) -> Json:
        sent, ours = _sent(), self._commands
        kinds = {"improve": ours.improve, "resume": ours.resume, "predict": ours.predict}
        kinds["train"] = lambda: ours.train(self._case(str(sent.get("atlas"))))
        commands = kinds.get(kind := str(sent.get("kind"))) or flask.abort(400, "Reload the page.")
        with self._starting:
            if self.job and self.job.is_running:
                raise InputError("a training or a prediction is still running. Wait for it, or stop it.")
            self.job = Job(kind, commands(), self.study.drawings / OUR_FOLDER / "log.txt")
        return self._progress()

    def _stop(self) -> Json:
        if self.job:
            self.job.stop()
        return self._progress()
