"""Bring a study's outputs up to date in the background, so that a stroke or a mark never waits for the report."""

import threading

from data_util.errors import InputError, noted
from styleseg.results.update import bring_up_to_date
from styleseg.study.store import Study


class Updater:
    """`problems` are those of the last update."""

    def __init__(self, study: Study) -> None:
        self._study, self._lock, self._idle = study, threading.Lock(), threading.Event()
        self._is_wanted = False
        self.problems: list[str] = []
        self._idle.set()

    def request(self) -> None:
        """Requests that come during an update are served by one more."""
        with self._lock:
            self._is_wanted = True
            if self._idle.is_set():
                self._idle.clear()
                threading.Thread(target=self._work, daemon=True).start()

    def wait(self, seconds: float | None = None) -> None:
        self._idle.wait(seconds)

    def _take_request(self) -> bool:
        with self._lock:
            is_wanted, self._is_wanted = self._is_wanted, False
            if not is_wanted:
                self._idle.set()
            return is_wanted

    def _work(self) -> None:
        try:
            while self._take_request():
                try:
                    with noted(quiet=True):
                        self.problems = bring_up_to_date(self._study)
                except (InputError, OSError) as error:
                    self.problems = [str(error)]
        except BaseException:
            self._idle.set()
            raise
