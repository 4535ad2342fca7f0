from styleseg.inference.find import clear_winner
from styleseg.run.settings import Settings


def test_the_judge_overrules_the_finder_only_by_a_clear_lead():
    assert clear_winner([0.700, 0.643, 0.705], Settings.judge_lead) == 0
    assert clear_winner([0.700, 0.730, 0.773], Settings.judge_lead) == 2
    assert clear_winner([0.700, 0.643, 0.705], 0.0) == 2
