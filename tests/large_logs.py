"""What the tests of large logs share."""

import numpy as np
import pandas as pd
import pytest

from synthetic import make_log


def ragged_log(series=150, origins=50):
    """Series that start and end apart, with gaps, revised outcomes, crossed and empty forecasts, and a feature."""
    rng = np.random.default_rng(0)
    log = make_log(series, origins, 3, levels=(0.1, 0.3, 0.5, 0.9), noise=rng.standard_t(5, (series, origins + 3)))
    number, day = log["unique_id"].str[1:].astype(int), (log["cutoff"] - log["cutoff"].min()).dt.days
    log.loc[number % 3 == 0, ["y", "0.1", "0.3", "0.5", "0.9"]] += 4
    draw = rng.random(len(log))
    log.loc[draw < 0.03, "y"] = np.nan
    log.loc[(draw > 0.03) & (draw < 0.05), "y"] += 0.5
    log.loc[(draw > 0.05) & (draw < 0.06), "0.3"] += 2
    log.loc[(draw > 0.06) & (draw < 0.065), ["0.1", "0.3", "0.5", "0.9"]] = np.nan
    kept = (draw < 0.97) & (day >= 9 * (number % 7 == 0)) & (day < origins - 12 * (number % 5 == 1))
    return log.assign(price=rng.random(len(log)))[kept].reset_index(drop=True)


def assert_same_audit(one, other):
    """Sums are added in another order, so the last digits may differ."""
    ones, others = dict(_leaves(one.to_dict())), dict(_leaves(other.to_dict()))
    assert ones == {
        key: pytest.approx(leaf, abs=1e-9) if isinstance(leaf, float) else leaf for key, leaf in others.items()
    }
    pd.testing.assert_frame_equal(one.by_series, other.by_series)


def _leaves(tree, path=()):
    if isinstance(tree, dict | list):
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _leaves(branch, (*path, key))
    else:
        yield path, tree
