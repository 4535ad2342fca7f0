"""Estimate the time left, and how much of a time budget a stage may take."""

import statistics
from collections import defaultdict, deque
from collections.abc import Sequence

from styleseg.engine.stages import Stage

SECONDS_TO_START = 3.0  # a stage, on average: tracing, compiling and saving
LATER_STAGES_KEEP = 0.75  # of their expected time. The rest absorbs the errors of that estimate
MINOR_STAGE_TIMES, MINOR_STAGE_SECONDS = 3, 30  # a stage of another kind may take so many shares, and time to compile


class Clock:
    """Each stage's guessed cost is corrected by the pace measured on its kind, or else on the other kinds."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = stages
        self._paces: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=30))

    def record(self, stage: Stage, seconds_a_step: float) -> None:
        self._paces[stage.kind].append(seconds_a_step / stage.cost)

    def _known(self) -> dict[str, float]:
        """The measured pace of each kind of stage. The median ignores the first steps, which include compilation."""
        return {kind: statistics.median(paces) for kind, paces in self._paces.items() if len(paces) >= 3}

    @property
    def has_timed_most(self) -> bool:
        """Whether the kinds that have been timed are most of the work. Paces may differ by half between kinds."""
        known, seconds = self._known(), self._seconds()
        timed = sum(own for stage, own in zip(self.stages, seconds, strict=True) if stage.kind in known)
        return timed > sum(seconds) / 2

    def _seconds(self) -> list[float]:
        """That each stage is expected to take."""
        known = self._known()
        usual = statistics.median(known.values() or [1.0])
        return [(known.get(stage.kind) or usual) * stage.cost * stage.steps for stage in self.stages]

    def left(self, index: int, done: float) -> float:
        """Seconds to the end, with the share `done` of stage `index` behind us."""
        own, *later = self._seconds()[index:]
        return (1 - done) * own + sum(later) + SECONDS_TO_START * len(later)

    def allowed(self, index: int, seconds: float) -> float:
        """How many of the `seconds` that were left at its start stage `index` may take.

        It gets at least its proportional share, and more as long as the later stages keep most of their time. Time is
        saved in the kind of stage that takes longest. Shortening the others would save little, and leave scans out.
        """
        stage, expected, by_kind = self.stages[index], self._seconds(), defaultdict[str, float](float)
        for one, its_seconds in zip(self.stages, expected, strict=True):
            by_kind[one.kind] += its_seconds
        own, later = expected[index], sum(expected[index + 1 :])
        share = seconds * own / (own + later)
        if by_kind[stage.kind] < max(by_kind.values()):
            share = MINOR_STAGE_TIMES * share + MINOR_STAGE_SECONDS
        return max(share, seconds - LATER_STAGES_KEEP * later, 1e-3)
