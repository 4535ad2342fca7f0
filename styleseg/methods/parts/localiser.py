"""The localiser learns an organ's appearance from patches, so that it finds the organ anywhere and at any angle."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from data_util.console import say
from data_util.datasets.case import Case
from data_util.geometry.coarse_scan import CoarseScan
from data_util.geometry.intensity import Scaled
from data_util.geometry.space import Placed
from network.unet import UNet
from styleseg.engine.stages import Example, Examples, Stage
from styleseg.inference.localise import Localisation
from styleseg.inference.location import Location
from styleseg.methods.parts.job import Job
from styleseg.methods.parts.localiser_patches import labelled_patch
from styleseg.methods.parts.placing import PlacingNetwork
from styleseg.methods.parts.pseudo_labels import PseudoLabels
from styleseg.run.plan import LEAST_LOCALISER_GAIN, BetterAligned
from styleseg.runtime.ahead import ahead

WIDTHS, DEPTHS = (32, 48, 64), (1, 1, 2)
ATLAS_SHARE = 0.35  # of the examples, once real scans are among them
TRIAL_SCANS = 12  # on which the localiser is compared with affine alignment, after the first round
GOOD_ENOUGH = 0.68  # a quality with which a scan may train the next round without being tried in other rotations
EVEN_QUALITY = 0.5  # at which a location counts neither for the localiser nor against it


def localiser_gain(located: Placed, aligned: Placed) -> float:
    """One scan's score. Correlation alone would favour affine alignment, which maximises it, over a correct result."""
    assert located.location_quality is not None
    return located.correlation - aligned.correlation + located.location_quality - EVEN_QUALITY


class Localiser(PlacingNetwork):
    rounds, step_share, rate, seconds_a_step, slice_axis = 3, 1.0, 0.03, 0.035, 0

    def __init__(self, job: Job) -> None:
        super().__init__(
            job,
            UNet(len(job.run.table), WIDTHS, DEPTHS, job.run.space.channels, block=2, norm=False, slice_axis=0, flat=1),
        )
        self.localisation = Localisation(job.trained, self.model)

    def coarse_scan(self, case: Case, scan: Scaled) -> CoarseScan:
        return self.localisation.coarse_scan(scan)

    def search(self, case: Case, scan: Scaled) -> Location:
        return self.localisation.search(scan, GOOD_ENOUGH)

    def place(self, case: Case, scan: Scaled) -> tuple[Placed, Location]:
        location = self.localisation.search(scan)
        return self.localisation.placed(scan, location), location

    def examples(self, labels: PseudoLabels | None) -> Examples:
        def example(rng: np.random.Generator) -> Example:
            if labels is None or rng.random() < ATLAS_SHARE:
                return labelled_patch(rng, *self.an_atlas(rng), self.job.trained, exact=True)
            scan = labels.pick(rng)
            return labelled_patch(
                rng, labels.read(scan, "image"), labels.read(scan, "classes"), self.job.trained, exact=False
            )

        return example

    def first_round(self) -> Iterator[Stage]:
        yield replace(self.fit(1, None), finish=self._try_against_alignment)

    def _try_against_alignment(self) -> None:
        """If the localiser has learned the wrong organ, the shapes that it finds or their surroundings do not fit."""
        space, record = self.run.space, self.run.record
        if "placing" in record.given or record.fingerprint is None:
            return

        def gain(scan: int) -> float:
            scaled = self.scaled(self.cohort.cases[scan])
            located = self.localisation.placed(scaled, self.localisation.search(scaled, GOOD_ENOUGH))
            return localiser_gain(located, space.place_at(scaled, space.align(scaled).matrix))

        median = float(np.median([done.result() for done in ahead(gain, self.job.pool[:TRIAL_SCANS], 2)]))
        if self.job.cluster.chief:
            say(
                f"The localiser scores {median:+.2f} in a trial against affine alignment. "
                f"It is used if it scores {LEAST_LOCALISER_GAIN:+.2f} or more."
            )
        if median < LEAST_LOCALISER_GAIN:
            raise BetterAligned(median)
