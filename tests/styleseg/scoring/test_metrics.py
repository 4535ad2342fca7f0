import numpy as np
import pytest
import surface_distance

from styleseg.scoring import tables
from styleseg.scoring.comparison import paired_p
from styleseg.scoring.metrics import score
from tests.support import smooth_noise


@pytest.mark.parametrize("seed", range(3))
def test_scores_equal_the_surface_distance_package(seed):
    spacing, noise = (0.7, 1.3, 2.5), smooth_noise((21, 26, 17), seed, 2.5)
    true, predicted = (
        np.array([0, 17, 850])[np.digitize(x, [0.3, 1])] for x in (noise, noise + 0.5 * smooth_noise(noise.shape, 9, 2))
    )
    scores = score(predicted, true, spacing)
    assert [one.id for one in scores] == [17, 850]
    for one in scores:
        distances = surface_distance.compute_surface_distances(true == one.id, predicted == one.id, spacing)
        assert one.dice == pytest.approx(surface_distance.compute_dice_coefficient(true == one.id, predicted == one.id))
        assert [one.hd, one.hd95] == pytest.approx(
            [surface_distance.compute_robust_hausdorff(distances, p) for p in (100, 95)]
        )


def test_the_paired_test_matches_its_closed_form():
    def rows(gain):
        return [{"scan": i, "dice": 0.5 + gain * (i + 1), "hd": 1, "hd95": 1, "status": "ok"} for i in range(6)]

    assert paired_p(rows(0.02), rows(0.01)) == pytest.approx(2 / 2**6)


def test_names_stay_text_in_markdown_and_latex():
    rows = [{"run": r"a|b_\input{x}", "dice": 0.5, "dice_sd": 0.25}]
    assert r"| a\|b\_\\input{x} | 0.500 ± 0.250 |" in tables.markdown(rows)
    assert r"a\textbar{}b\_\textbackslash{}input\{x\} & 0.500 $\pm$ 0.250" in tables.latex(rows)
