import numpy as np
import pytest


@pytest.fixture(autouse=True)
def unknowns_are_quiet():
    """As in `Auto.run`, NaN stands for what is unknown."""
    with np.errstate(all="ignore"):
        yield
