import numpy as np
import pandas as pd
import pingouin
import pytest
import surface_distance
from matplotlib.figure import Figure
from scipy import stats

from styleseg.scoring.agreement import agreements
from styleseg.scoring.metrics import score
from styleseg.scoring.summary import by_structure, overall
from tests.support import smooth_noise


def scores(subjects, visits=1):
    """Each subject's visits are the same, so they add nothing to what is known."""
    rng = np.random.default_rng(0)
    true, dice = rng.normal(4000, 600, subjects), rng.beta(12, 2, subjects)
    ours = 1.05 * true + rng.normal(0, 200, subjects)
    common = {"structure": "Liver", "id": 1, "status": "ok", "hd": 1.0, "hd95": 1.0}
    return [
        common
        | {
            "scan": f"{at} {visit}",
            "subject": at,
            "dice": dice[at],
            "volume_mm3": ours[at],
            "true_volume_mm3": true[at],
        }
        for at in range(subjects)
        for visit in range(visits)
    ]


@pytest.mark.parametrize("visits", [1, 3])
def test_intervals_are_scipys_over_subjects(visits):
    dice = [row["dice"] for row in scores(14)]
    expected = stats.bootstrap([dice], np.mean, method="percentile", n_resamples=20_000, rng=1).confidence_interval
    for row in (overall(scores(14, visits)), by_structure(scores(14, visits))[0]):
        assert (row["dice_low"], row["dice_high"]) == pytest.approx(expected, abs=0.003)


def test_bias_limits_and_icc_are_pingouins():
    (ours,), table = agreements(scores(14)), pd.DataFrame(scores(14))
    long = table.melt("scan", ["volume_mm3", "true_volume_mm3"])
    assert ours["icc"] == pytest.approx(pingouin.intraclass_corr(long, "scan", "variable", "value")["ICC"][1])
    axes = pingouin.plot_blandaltman(table["volume_mm3"], table["true_volume_mm3"], ax=Figure().subplots())
    lines = sorted({line.get_ydata()[0] for line in axes.lines} - {0})
    assert [ours[key] for key in ("lower_limit_mm3", "bias_mm3", "upper_limit_mm3")] == pytest.approx(lines)


def test_four_subjects_are_too_few_however_often_they_were_scanned():
    (volumes,) = agreements(scores(4, 5))
    assert np.isnan([overall(scores(4, 5))["dice_low"], volumes["icc"], volumes["upper_limit_mm3"]]).all()


@pytest.mark.parametrize("tolerance", [0, 1, 2.5])
def test_surface_dice_is_the_packages(tolerance):
    noise, spacing = smooth_noise((21, 25, 13), sigma=2.5), (0.5, 1, 2.5)
    a, b = noise > 0.4, np.roll(noise, 3, 1) > 0.7
    distances = surface_distance.compute_surface_distances(a, b, spacing)
    (ours,) = score(np.uint8(a), np.uint8(b), spacing, tolerance)
    assert ours.surface_dice == pytest.approx(surface_distance.compute_surface_dice_at_tolerance(distances, tolerance))
