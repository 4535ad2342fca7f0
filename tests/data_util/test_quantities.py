import pytest

from data_util.quantities import rounded, volume_unit


@pytest.mark.parametrize(
    "arguments, text", [((0.23737,), "0.237"), ((1899.4,), "1,899"), ((-0.2, 1899), "0"), ((-0.004, 0.237), "-0.004")]
)
def test_digits_follow_the_size_and_there_is_no_negative_zero(arguments, text):
    assert rounded(*arguments) == text


def test_the_unit_follows_the_largest_volume():
    assert [volume_unit([1e-9, one])[0] for one in (4e-6, 0.2, 900, 1.5e5)] == ["µm³", "mm³", "mm³", "ml"]
