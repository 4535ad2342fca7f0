"""Spell a schedule out: its iterations, and the rounds in which each trains the U-Net."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from styleseg.run.settings import Settings


@dataclass(frozen=True)
class Round:
    """The last round of an `iteration` has its number for a `name`, and an earlier one a name such as 2.1.

    With `labelled_after`, the U-Net first renews the pseudo-labels, as the round of that name has left it.
    """

    iteration: int
    name: str
    steps: int
    rate: float
    with_real: bool = False
    labelled_after: str | None = None


@dataclass(frozen=True)
class Iteration:
    number: int
    rounds: list[Round]
    trains_registration: bool


def iterations(settings: Settings, is_trained: bool) -> Iterator[Iteration]:
    """A U-Net that `is_trained` already can label the scans for its very first round."""
    schedule, self_training, done = settings.schedule, settings.pseudo_labels.self_training, 0
    for number in range(1, schedule.iterations + 1):
        wanted = schedule.self_training_rounds[:number][-1] if settings.loss.cgd_weight else 0
        count = max(wanted, 1) if self_training else 1
        # A step without a real scan has one patch and not two, so there are twice as many.
        steps = math.ceil(schedule.seg_steps / count) if wanted else 2 * schedule.seg_steps
        before = "0" if is_trained and number == 1 and wanted and self_training else None
        rounds = []
        for name in [*(f"{number}.{part}" for part in range(1, count)), str(number)]:
            done += 1  # Each later round starts from a better network, and needs a lower learning rate.
            rate = schedule.seg_rate / (math.sqrt(done) if settings.engine.decay else 1)
            rounds.append(Round(number, name, steps, rate, bool(wanted), before))
            before = name
        yield Iteration(number, rounds, number < schedule.iterations or schedule.final_registration)
