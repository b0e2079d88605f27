import numpy as np
import pytest

from tsfm_calib.core.formatting import counted, fixed


@pytest.mark.parametrize("kind", [int, np.int64])
def test_a_count_agrees_with_its_noun(kind):
    said = [counted(kind(amount), noun) for amount, noun in [(1, "row"), (0, "row"), (1200, "row"), (2, "series")]]
    assert said == ["1 row", "0 rows", "1,200 rows", "2 series"]


def test_a_figure_that_rounds_to_zero_has_no_sign():
    assert [fixed(-1e-9), fixed(-0.0123)] == ["0.000", "-0.012"]
