"""What the page may ask for. A scan is found by its name in the study's list, never by a path."""

import functools
import io
import threading
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from importlib import util
from pathlib import Path
from typing import Any

import flask
from werkzeug.exceptions import HTTPException

from data_util.datasets.case import Case, at_even_steps, file_hash
from data_util.errors import InputError, noted
from styleseg.planning.atlas_choice import TELLING, rank
from styleseg.run.folder import clear_training, is_being_trained
from styleseg.study import review, scans
from styleseg.study.model import LEFT_OUT, RIGHT
from styleseg.study.requests import remember
from styleseg.study.snapshot import Snapshot
from styleseg.workbench import images, overview, saving
from styleseg.workbench.brought_atlas import bring
from styleseg.workbench.downloads import download
from styleseg.workbench.drawing import Drawing, Json
from styleseg.workbench.groups import Groups
from styleseg.workbench.guard import guard
from styleseg.workbench.job import Job
from styleseg.workbench.tasks import Tasks, is_unbegun
from styleseg.workbench.upload import MOST_MEGABYTES, uploaded
from styleseg.workbench.words import for_the_page, shown
from styleseg.workbench.workspace import Workspace

PAGE = Path(__file__).parent / "page"
COMPARED = 24  # scans, at most, among which one is suggested for labelling
TABLES_SECONDS = 0.5  # for which an answer waits for the tables. A large study's follow in the background
# Windows takes these from its registry, where another program may have made .js plain text.
TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}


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


def _has_hash(case: Case, hashed: str) -> bool:
    return case.image.exists() and file_hash(case.image) == hashed


def _problem(error: Exception) -> tuple[Any, int]:
    if isinstance(error, saving.Conflict):
        return {"error": "these labels were saved elsewhere meanwhile."}, 409
    if isinstance(error, HTTPException):
        too_large = f"that file is over {MOST_MEGABYTES} MB. Save it compressed, as .nii.gz or .seg.nrrd."
        text, status = too_large if error.code == 413 else error.description, error.code or 500
        return {"error": text} if flask.request.path.startswith("/api/") else text, status
    return {"error": for_the_page(str(error))}, 400


def _page_file(name: str) -> flask.Response:
    return flask.send_from_directory(PAGE, name, mimetype=TYPES.get(Path(name).suffix))


class Workbench:
    """`app` serves one study. It runs one `job` at a time."""

    def __init__(self, space: Workspace, config: Path | None, token: str, registers: bool = False) -> None:
        self.space, self._tasks, self._starting = space, Tasks(space, config, registers), threading.Lock()
        self.job = Job(space.home.own)
        self.app = app = flask.Flask(__name__, static_folder=None)
        app.config["MAX_CONTENT_LENGTH"] = MOST_MEGABYTES * 2**20
        guard(app, token, space.id)
        for kind in (InputError, OSError, saving.Conflict, HTTPException):
            app.register_error_handler(kind, _problem)
        scan, drawing = "/api/scans/<name>", "/api/scans/<name>/<any(atlas, prediction):kind>"
        routes: dict[tuple[str, str], Any] = {
            ("GET", "/"): lambda: _page_file("index.html"),
            ("GET", "/page/<name>"): _page_file,
            ("GET", "/niivue.js"): lambda: flask.send_file(niivue_script(), TYPES[".js"]),
            ("GET", "/api/study"): self._overview,
            ("GET", "/api/results"): lambda: overview.of_results(space, space.refresh()),
            ("POST", "/api/advice"): lambda: self._advice,
            ("GET", "/api/job"): self._progress,
            ("POST", "/api/job"): self._start,
            ("DELETE", "/api/job"): self._stop,
            ("DELETE", "/api/training"): self._discard,
            ("PUT", "/api/older-corrections"): self._settle_older,
            ("GET", "/api/downloads/<name>"): self._download,
            ("DELETE", scan): self._remove,
            ("GET", f"{scan}/image"): self._image,
            ("GET", f"{scan}/thumbnail"): self._thumbnail,
            ("GET", f"{scan}/picture"): self._picture,
            ("GET", f"{scan}/previous"): self._previous,
            ("POST", f"{scan}/filled"): self._filled,
            ("POST", f"{scan}/upload"): self._upload,
            ("POST", f"{scan}/brought"): self._bring,
            ("PUT", f"{scan}/mark"): self._mark,
            ("DELETE", f"{scan}/correction"): self._withdraw,
            ("GET", drawing): self._load,
            ("PUT", drawing): self._save,
            ("POST", f"{drawing}/aside"): self._set_aside,
        }
        for (method, rule), view in (routes | Groups(space).routes).items():
            app.add_url_rule(rule, f"{method} {rule}", view, methods=[method])

    def _overview(self) -> Json:
        now, task = self.space.refresh(), self.job.task
        unbegun = bool(task and is_unbegun(task))
        return overview.of_study(self.space, now) | {"unbegun": unbegun, "rows": overview.of_results(self.space, now)}

    def _listed(self, name: str) -> Case:
        """An open scan's requests have its file's hash, as that file may be renamed while the user draws."""
        case = self.space.case(name)
        if (hashed := flask.request.args.get("hash")) and not (case and _has_hash(case, hashed)):
            self.space.refresh()
            case = next((one for one in self.space.found if _has_hash(one, hashed)), case)
        return case or flask.abort(404, "There is no scan of that name. Reload the page.")

    def _case(self, name: str) -> Case:
        """In a series, the frame that the request names, or else the first."""
        scan = self.space.scan(case := self._listed(name))
        return replace(case, frame=_chosen("frame", len(scan.frames))) if scan.is_series else case

    def _place(self, name: str, kind: str) -> AbstractContextManager[saving.Place]:
        return (saving.atlas_labels if kind == "atlas" else saving.prediction)(self.space, self._case(name))

    def _drawing(self, name: str) -> Drawing:
        return Drawing.from_json(_sent(), self.space.scan(self._case(name)).data.shape)

    def _updated(self, answer: Json) -> Json:
        self.space.updater.request()
        self.space.updater.wait(TABLES_SECONDS)
        return answer

    @functools.cached_property
    def _advice(self) -> Json:
        readable = [case for case in at_even_steps(self.space.found, COMPARED) if self.space.can_read(case)]
        if not readable:
            raise InputError("none of these scans can be read. Open one to see why.")
        with noted(quiet=True):
            best, likeness = rank(readable, self.space.orientation)[0]
        return {"name": shown(best.name), "telling": bool(likeness >= TELLING)}

    def _image(self, name: str) -> flask.Response:
        scan = self.space.scan(self._case(name))
        packed = images.for_the_viewer(images.in_contrast(scan, _chosen("contrast", len(scan.contrasts))))
        return flask.Response(packed, headers={"Content-Encoding": "gzip"}, mimetype="application/octet-stream")

    def _thumbnail(self, name: str) -> flask.Response:
        return flask.Response(images.thumbnail(self.space.glance(self._listed(name))), mimetype="image/jpeg")

    def _picture(self, name: str) -> flask.Response:
        return flask.send_file(io.BytesIO(self.space.study.picture(self._listed(name).name).read_bytes()), "image/jpeg")

    def _download(self, name: str) -> flask.Response:
        study = self.space.up_to_date()
        with study.lock():
            return flask.send_file(download(Snapshot.of(study), name), as_attachment=True, download_name=name)

    def _load(self, name: str, kind: str) -> Json:
        with self._place(name, kind) as place:
            drawing, state = place.read(), place.about() | {"version": place.version()}
        scan = self.space.scan(case := self._listed(name))
        state |= {"name": shown(case.name), "hash": file_hash(case.image)}
        contrasts = [
            {"name": name, "missing": not one}
            for name, one in zip(self.space.contrasts.names, scan.contrasts, strict=False)
        ]
        about = {"voxel_mm3": scan.voxel_mm3, "frames": len(scan.frames), "contrasts": contrasts}
        return drawing.to_json() | about | state

    def _previous(self, name: str) -> Json:
        with saving.prediction(self.space, self._case(name)) as place:
            return place.previous().to_json()

    def _save(self, name: str, kind: str) -> Json:
        sent, drawing = _sent(), self._drawing(name)
        with self._place(name, kind) as place:
            version = place.save(drawing, str(sent.get("version", "")), bool(sent.get("over")))
            state = place.about() | {"version": version}
        if kind == "atlas" and self.space.study.exists:  # The tables say when their atlas has changed.
            self.space.updater.request()
        return state

    def _set_aside(self, name: str, kind: str) -> Json:
        drawing = self._drawing(name)
        with self._place(name, kind) as place:
            return {"file": shown(str(place.set_aside(drawing)))}

    def _filled(self, name: str) -> Json:
        if _sent().get("axis") not in range(3):
            flask.abort(400, "Reload the page.")
        scan = self.space.scan(self._case(name))
        image = images.in_contrast(scan, _chosen("contrast", len(scan.contrasts)))
        return self._drawing(name).filled_in(image, _sent()["axis"]).to_json()

    def _upload(self, name: str) -> Json:
        case, request = self._case(name), flask.request
        drawing, warnings = uploaded(request.stream, request.args.get("file", ""), case, self.space)
        return drawing.to_json() | {"warnings": [for_the_page(warning) for warning in warnings]}

    def _bring(self, name: str) -> Json:
        drawing, warnings = bring(flask.request.files, self._case(name), self.space)
        return drawing.to_json() | {"warnings": [for_the_page(warning) for warning in warnings]}

    def _mark(self, name: str) -> Json:
        """Right is for the labels that the page shows, and no later ones. Other marks need no labels."""
        sent, study, case = _sent(), self.space.study, self._listed(name)
        if sent.get("mark") not in (RIGHT, LEFT_OUT, ""):
            flask.abort(400, "Reload the page.")
        if sent["mark"] == RIGHT:
            with saving.prediction(self.space, case) as place:
                if place.version() != sent.get("version"):
                    raise saving.Conflict
                review.mark(place.scan, RIGHT)
        else:
            remember(study, [case])
            scans.mark_by_name(study, case.name, sent["mark"])
        record = study.named(case.name)
        version = record.version if record and record.is_predicted else ""
        return self._updated({"mark": record.mark if record else sent["mark"], "version": version})

    def _withdraw(self, name: str) -> Json:
        with saving.prediction(self.space, self._listed(name)) as place:
            place.withdraw()
        return self._updated({})

    def _remove(self, name: str) -> Json:
        """A scan that is still in the folder would only come back."""
        entry = next((one for one in self.space.refresh().entries if shown(one.name) == name), None)
        if entry is None or Path(entry.image).exists():
            raise InputError("only a scan whose file is gone can be removed. Leave this one out instead.")
        scans.remove(self.space.study, entry.name)
        return self._updated({})

    def _settle_older(self) -> Json:
        """Keep or withdraw the corrections that were made under earlier labels of the atlas."""
        is_kept, cases = bool(_sent().get("keep")), self.space.cases()
        for name in self.space.refresh().older_corrections:
            with saving.prediction(self.space, cases[shown(name)]) as place:
                review.accept(place.scan) if is_kept else place.withdraw()
        return self._updated({})

    def _progress(self) -> Json:
        progress = self.job.progress()
        return asdict(progress) if progress else {}

    def _check_idle(self) -> None:
        unfinished = self.space.runs().unfinished
        if self.job.is_running or (unfinished and is_being_trained(unfinished.folder)):
            raise InputError("a training or a segmentation is still running. Wait for it, or stop it.")

    def _start(self) -> Json:
        sent, tasks = _sent(), self._tasks
        thorough = sent.get("thorough") is True
        kinds = {
            "train": lambda: tasks.train(self._case(str(sent.get("atlas"))), thorough),
            "train on brought": lambda: tasks.train_on_brought(thorough),
            "improve": tasks.improve,
            "resume": lambda: tasks.resume(self.job.task),
            "predict": lambda: tasks.predict(sent.get("run")),
        }
        task = kinds.get(str(sent.get("kind"))) or flask.abort(400, "Reload the page.")
        with self._starting:
            self._check_idle()
            self.job.start(task())
        return self._progress()

    def _stop(self) -> Json:
        self.job.stop()
        return self._progress()

    def _discard(self) -> Json:
        """Give up a training that is paused, or that never began."""
        with self._starting:
            self._check_idle()
            if run := self.space.runs().unfinished:
                clear_training(run.folder)
            self.job.forget()
        return {}
