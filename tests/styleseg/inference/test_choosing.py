from styleseg.inference.choosing import clear_winner
from styleseg.run.settings import Inference


def test_the_unet_overrules_the_localiser_only_by_a_clear_margin():
    assert clear_winner([0.700, 0.643, 0.705], Inference.localiser_margin) == 0
    assert clear_winner([0.700, 0.730, 0.773], Inference.localiser_margin) == 2
    assert clear_winner([0.700, 0.643, 0.705], 0.0) == 2
