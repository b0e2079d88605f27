"""In which ways a pretrained model is called."""

import numpy as np
import pandas as pd
import pytest

import tsfm_calib
from tsfm_calib.core.levels import DECILES, normal_scores


class Pretrained:
    """Alone, it forecasts a series' mean plus a `bias`. Jointly, it has a `joint_bias`."""

    levels = DECILES
    pretrained = True
    takes_covariates = True

    def __init__(self, bias=0.0, joint_bias=0.0):
        self.bias = bias
        self.joint_bias = joint_bias
        self.ways = set()

    def predict(self, windows, horizon, jointly=False):
        self.ways.add((jointly, windows[0].covariates is not None))
        means = np.array([np.nanmean(window.history) for window in windows])
        point = np.repeat(means[:, None], horizon, axis=1) + (self.joint_bias if jointly else self.bias)
        return point, point[..., None] + 5 * normal_scores(self.levels)

    def predict_jointly(self, windows, horizon):
        return self.predict(windows, horizon, jointly=True)


def explained(table, model, **keywords):
    return tsfm_calib.forecast(table, horizon=3, model={"m": model}, explain=True, on_audit=id, **keywords)


@pytest.mark.parametrize(("biases", "better"), [((8, 0), "weight_m (joint)"), ((0, 8), "weight_m")])
def test_the_errors_choose_between_joint_and_separate_calls(shops, biases, better):
    future = explained(shops(count=6, days=150), Pretrained(*biases), origins=30)
    assert future[better].mean() > 0.8
    assert future["0.5"].mean() == pytest.approx(100, abs=1.5)


@pytest.mark.parametrize(
    ("keywords", "ways"),
    [
        ({"joint": False}, {(False, False)}),
        ({"joint": True}, {(True, False)}),
        ({"method": "native", "covariates": ["promo"]}, {(False, True)}),
        ({"covariates": ["promo"]}, {(True, True), (False, True), (False, False)}),
    ],
)
def test_the_keywords_say_which_ways_are_run(shops, keywords, ways):
    model = Pretrained()
    explained(shops(count=3, days=100, ahead=3), model, origins=3, **keywords)
    assert model.ways == ways


def test_the_time_of_year_is_a_rival_only_where_the_history_shows_one(shops):
    table = shops(count=5, days=60, frequency="MS", end="2024-10-01")
    assert "weight_m (effects)" not in explained(table, Pretrained(), joint=False)
    table["y"] *= np.where(table["ds"].dt.month == 12, 3, 1)
    future = explained(table, Pretrained(), joint=False)
    np.testing.assert_allclose(future.loc[future["ds"] == pd.Timestamp("2024-12-01"), "0.5"], 300, rtol=0.12)


def test_the_weights_of_one_model_s_rivals_are_told_only_on_request(shops, caplog):
    table = shops(count=2, days=60)
    tsfm_calib.forecast(table, horizon=3, model=Pretrained(), origins=5, on_audit=id)
    assert "weights" not in caplog.text
    explained(table, Pretrained(), origins=5)
    assert "weights" in caplog.text
