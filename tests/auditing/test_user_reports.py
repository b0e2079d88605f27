"""Cases that users of other tools have reported. Each test names its thread on GitHub."""

import numpy as np
import pandas as pd

from tsfm_calib import audit


def one_step_log(y, **columns):
    time = np.arange(len(y))
    return pd.DataFrame({"unique_id": "a", "cutoff": time, "ds": time + 1, "y": y} | columns)


def test_the_audit_takes_infinite_bounds():
    """MAPIE 488."""
    log = one_step_log(np.tile([0.0, 5.0], 50), **{"0.1": -1.0, "0.9": np.where(np.arange(100) < 20, np.inf, 1.0)})
    result = audit(log)
    assert result.coverage == 0.6 and result.width == 2
    assert any("infinite" in notice for notice in result.notices)


def test_an_outcome_on_the_bound_is_covered():
    """prophet 1214, darts 1153."""
    assert audit(one_step_log(np.tile([0.0, 0, 1, 0, 3, 0], 60), **{"0.05": 0.0, "0.95": 3.0})).coverage == 1
