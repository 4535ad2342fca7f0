from styleseg.results.quality import quality_of


def test_half_an_organ_is_flagged_whatever_is_typical():
    whole, half = (quality_of({"coverage": one, "certainty": 0.9}, {"certainty": [0.9, 0.01]}) for one in (0.7, 0.49))
    assert (whole["flag"], half["flag"]) == (0, 1) and "outside the scan's field of view" in half["reason"]
    assert half["quality"] < 0.5 < whole["quality"]
