"""The online regression against fits to all rows at once, and its features by name."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from auto_stages import all_examples, block_of
from synthetic import make_log, quantiles
from tsfm_calib import calibrate
from tsfm_calib.correctors.auto.losses import Huber, LogScale
from tsfm_calib.correctors.auto.regression import TREES, OnlineRegression

# Least squares that forget nothing, and are up to date at every tick.
RIDGE = OnlineRegression("fit", Huber(1e9), ridge=7, sharing=0.5, refit=0, memory=np.inf, span=np.inf)


class Design:
    """Random features for each row of a log, which half precision holds exactly."""

    def __init__(self, series, origins, horizon):
        self.block = block_of(make_log(series, origins, horizon))
        self.rng = np.random.default_rng(0)
        self.x = pd.DataFrame(self.rng.normal(size=(len(self.block.issued), 3)), columns=["a", "b", "c"])
        self.x = self.x.astype(np.float16).astype(float).assign(one=1.0)
        self.noise = self.rng.normal(size=len(self.x))

    def predict(self, regression, response, names=("one", "a", "b", "c")):
        block = self.block
        block.state.clear()
        features = {name: self.x[name].to_numpy() for name in names}
        return regression.predict(block, all_examples(block), features, {}, np.asarray(response)[block.slot])

    def coefficients(self, regression):
        """(step groups, features)"""
        state = self.block.state
        return pd.DataFrame(state[f"{regression.name}/steps/coefficients"], columns=regression.names(state))


def test_each_prediction_is_the_ridge_fit_to_the_rows_that_had_matured():
    design = Design(2, 30, 4)
    issued = design.block.issued
    x = design.x.to_numpy()
    response = x @ [1, -2, 0, 0.5] + issued.step * x[:, 2] + design.noise
    response[::7] = np.nan
    expected = []
    for row in range(len(x)):
        known = (issued.ds <= issued.cutoff[row]) & np.isfinite(response)
        weighted = x[known].T * RIDGE.sharing ** np.abs(issued.step_group[known] - issued.step_group[row])
        fit = np.linalg.solve(weighted @ x[known] + RIDGE.ridge * np.eye(4), weighted @ response[known])
        expected.append(x[row] @ fit)
    np.testing.assert_allclose(design.predict(RIDGE, response), expected, atol=1e-5)


def test_with_hubers_loss_it_comes_close_to_hubers_estimate():
    design = Design(10, 200, 1)
    x = design.x.to_numpy()
    response = x @ [1, -2, 0, 0.5] + design.noise + 50 * (design.rng.random(len(x)) < 0.05)
    regression = replace(RIDGE, loss=Huber(1), ridge=1, refit=0.03)
    design.predict(regression, response)
    expected = optimize.least_squares(lambda b: x @ b - response, np.zeros(4), loss="huber").x
    np.testing.assert_allclose(design.coefficients(regression).loc[0, design.x.columns], expected, atol=0.05)


def test_it_finds_a_known_log_scale():
    design = Design(20, 250, 1)
    size = np.abs(design.noise) * np.exp(0.7 + 0.5 * design.x["a"] - 0.3 * design.x["c"])
    regression = replace(RIDGE, loss=LogScale(), refit=0.03)
    design.predict(regression, size)
    np.testing.assert_allclose(design.coefficients(regression).loc[0, design.x.columns], [0.5, 0, -0.3, 0.7], atol=0.04)


@pytest.mark.parametrize(("memory", "span"), [(500, 1), (1, 50)])
def test_it_forgets_by_a_factor_e_in_its_memory_or_its_span_whichever_is_longer(memory, span):
    design = Design(10, 351, 1)
    regression = replace(RIDGE, ridge=1e-6, memory=memory, span=span)
    predicted = design.predict(regression, 1.0 * (design.block.issued.time < 300), names=["one"])
    assert predicted[-1] == pytest.approx(np.exp(-1), abs=0.005)


@pytest.mark.parametrize(
    "names",
    [("c", "one", "b", "a"), ("one", "new", "a", "b", "c"), ("one", "c", "a"), ("one", "a", "renamed", "c")],
    ids=["reordered", "added", "dropped", "renamed"],
)
def test_what_was_learned_of_a_feature_stays_with_its_name(names):
    """The result is as if these features had been there all along, a new one as zero."""
    design = Design(3, 40, 3)
    response = design.x.to_numpy() @ [1, -2, 3, 0.5] + design.noise
    design.x = design.x.assign(new=0.0, renamed=0.0)
    state = design.block.state
    design.predict(RIDGE, response, names)
    expected = {name: values.copy() for name, values in state.items() if "/sample/" not in name}
    expected_sample = RIDGE.boosting.remembered(state, RIDGE.name)

    design.predict(RIDGE, response)
    RIDGE.rename(state, [TREES, *names], [])
    for name, values in expected.items():
        np.testing.assert_allclose(state[name], values, atol=1e-9, err_msg=name)
    sample = RIDGE.boosting.remembered(state, RIDGE.name)
    assert sorted(sample.x.tolist()) == sorted(expected_sample.x.tolist())


def test_the_order_in_which_covariates_are_named_does_not_matter(tmp_path):
    rng = np.random.default_rng(0)
    price, offer, noise = rng.normal(size=(3, 2, 82))
    log = make_log(2, 80, 2, noise=2 * price - (offer > 0) + noise)
    at = log["unique_id"].str[1:].astype(int), (log["ds"] - log["cutoff"].min()).dt.days
    log = log.assign(price=price[at], offer=np.where(offer[at] > 0, "yes", "no"))
    late = log["cutoff"] > "2020-02-20"
    expected = calibrate(log, covariates=["price", "offer"])
    calibrate(log[~late], covariates=["offer", "price"], state=tmp_path / "state")
    resumed = calibrate(log[late], covariates=["price", "offer"], state=tmp_path / "state")
    np.testing.assert_allclose(quantiles(resumed), quantiles(expected[late]), atol=1e-3)
    assert np.abs(quantiles(expected) - quantiles(calibrate(log)))[late].mean() > 1
