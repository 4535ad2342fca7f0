from styleseg.inference.find import clear_winner


def test_the_judge_overrules_the_finder_only_by_a_clear_lead():
    assert clear_winner([0.700, 0.643, 0.705]) == 0
    assert clear_winner([0.700, 0.730, 0.773]) == 2
    assert clear_winner([0.700]) == 0
