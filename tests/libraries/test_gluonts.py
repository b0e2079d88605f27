import numpy as np
import pandas as pd
import pytest

from tsfm_calib import InputError, audit, backtest, calibrate, forecast

ListDataset = pytest.importorskip("gluonts.dataset.common").ListDataset
split = pytest.importorskip("gluonts.dataset.split").split
predictions = pytest.importorskip("gluonts.evaluation").make_evaluation_predictions
forecasts = pytest.importorskip("gluonts.model.forecast")
MODEL = pytest.importorskip("gluonts.model.npts").NPTSPredictor(prediction_length=2, use_seasonal_model=False)


def dataset(wide, freq="D", lengths=(90, 90), named=False):
    entries = [{"start": "2024-01-01", "target": wide[name][:n]} for name, n in zip(wide, lengths, strict=True)]
    return ListDataset(
        [one | ({"item_id": name} if named else {}) for one, name in zip(entries, wide, strict=True)], freq
    )


def windows(data):
    return split(data, offset=-40)[1].generate_instances(2, windows=20)


def test_the_pair_brings_its_outcomes(wide):
    data = dataset(wide, lengths=(80, 90))  # whose starts rise, as those of two windows would
    log = calibrate(predictions(data, MODEL), method="native")
    assert list(log["unique_id"]) == ["0", "0", "1", "1"]
    np.testing.assert_allclose(log["y"], [*wide["north"][78:80], *wide["south"][88:]], rtol=1e-6)
    made, series = predictions(data, MODEL)
    assert calibrate(made, actuals=series, method="native")["y"].equals(log["y"])
    made, series = calibrate(predictions(data, MODEL), method="native", naming="input")
    assert [len(one) for one in series] == [80, 90] and made[1].samples.shape == (100, 2)


def test_pairs_from_several_origins(wide):
    pairs = [predictions(dataset(wide, lengths=(n, n)), MODEL) for n in (86, 88, 90)]
    joined = tuple([one for pair in pairs for one in pair[side]] for side in (0, 1))
    assert list(calibrate(joined, method="native")["unique_id"]) == ["0", "0", "1", "1"] * 3


@pytest.mark.parametrize("named", [False, True])
def test_windows_stay_one_series(named, wide):
    data = dataset(wide, named=named)
    made = list(MODEL.predict(windows(data).input, num_samples=101))
    for actuals in (data, windows(data), windows(data).label):
        log = calibrate(made, actuals=actuals, method="cqr")
        assert log["unique_id"].value_counts().to_dict() == dict.fromkeys(wide if named else "01", 40)
        np.testing.assert_allclose(log["y"], wide[-40:].to_numpy().T.ravel(), rtol=1e-6)
    result = calibrate(iter(made), actuals=data, method="cqr", naming="input")
    np.testing.assert_allclose(np.concatenate([one.quantile(0.9) for one in result]), log["0.9"], rtol=1e-5)
    assert [(one.start_date, one.item_id) for one in result] == [(one.start_date, one.item_id) for one in made]


@pytest.mark.parametrize(("freq", "ends"), [("W", "W"), ("M", pd.offsets.MonthEnd()), ("Q", pd.offsets.QuarterEnd())])
def test_periods_match_outcomes_at_their_end(freq, ends, wide):
    made = list(MODEL.predict(windows(dataset(wide, freq, named=True)).input))
    log = calibrate(made, actuals=wide.set_axis(pd.date_range("2024-01-01", periods=90, freq=ends)), method="native")
    np.testing.assert_array_equal(log["y"], wide[-40:].to_numpy().T.ravel())


def test_quantile_forecasts_of_several_variables(wide):
    starts = pd.period_range("2024-01-02", periods=60)
    array = np.array([[[49, 4900]], [[50, 5000]], [[51, 5100]]], np.float32)
    made = [forecasts.QuantileForecast(array, start, ["p10", "mean", "0.9"], "a") for start in starts]
    data = ListDataset(
        [{"start": "2024-01-01", "target": wide.to_numpy().T, "item_id": "a"}], "D", one_dim_target=False
    )
    log = calibrate(made, actuals=data, method="cqr", level=90)
    last = calibrate(made, actuals=data, method="cqr", level=90, naming="input")[-1]
    assert list(log["unique_id"].tail(2)) == ["a/0", "a/1"]
    for level in (0.1, 0.95):
        np.testing.assert_allclose(last.quantile(level).ravel(), log[str(level)].tail(2), rtol=1e-6)
    np.testing.assert_array_equal(last.mean, [[50, 5000]])


def test_a_data_set_is_a_table_of_series(wide):
    keywords = {"horizon": 2, "model": "seasonal-naive", "method": "native"}
    future, expected = forecast(dataset(wide, named=True), **keywords), forecast(wide, **keywords)
    np.testing.assert_allclose(future["0.9"], expected["0.9"], rtol=1e-5)


def test_series_that_cannot_be_matched_are_refused(wide):
    made = list(MODEL.predict(windows(dataset(wide)).input))
    with pytest.raises(InputError, match="3 series with no item_id"):
        audit(made, actuals=[wide.to_period()[["north"]]] * 3)


class Recording:
    """A predictor by its members alone, which gives three levels around the last value."""

    prediction_length = 3

    def __init__(self):
        self._entries = []

    def predict(self, data):
        for entry in data:
            self._entries.append(entry)
            array = entry["target"][-1] + np.outer([-1, 0, 2], [1, 2, 3])
            yield forecasts.QuantileForecast(array, entry["start"] + len(entry["target"]), ["p25", "0.5", "0.95"])


@pytest.mark.parametrize(("step", "period"), [("D", "D"), ("15min", "15min"), ("MS", "M"), ("W-MON", "W-MON")])
def test_a_predictor_is_a_model_with_its_own_levels(step, period, sales):
    times = pd.date_range("2024-01-01", periods=92, freq=step)
    table = pd.DataFrame({"unique_id": "a", "ds": times, "y": [*sales, np.nan, np.nan], "price": np.arange(92.0)})
    predictor = Recording()
    future = forecast(table, horizon=2, model=predictor, covariates=["price"], method="native", origins=1)
    assert [name for name in future if name.startswith("0.")] == ["0.25", "0.5", "0.95"]
    np.testing.assert_allclose(future["0.95"], sales.iloc[-1] + np.array([2, 4]), rtol=1e-6)
    entry = next(one for one in predictor._entries if len(one["target"]) == 90 and "feat_dynamic_real" in one)
    assert entry["start"] == pd.Period(times[0], period)
    np.testing.assert_array_equal(entry["feat_dynamic_real"], [[*range(92), 91]])


def test_a_sampling_predictor_repeats_for_a_seed_and_leaves_the_generator_alone(table, sales):
    np.random.seed(1)  # noqa: NPY002
    logs = [backtest(table, horizon=2, model=MODEL, origins=3, seed=seed) for seed in (0, 0, 1)]
    assert np.random.rand() == np.random.RandomState(1).rand()  # noqa: NPY002
    assert logs[0].equals(logs[1]) and not logs[0].equals(logs[2])
    north = logs[0][logs[0]["unique_id"] == "north"]
    assert (north["0.1"] >= sales.min()).all() and (north["0.9"] > north["0.1"]).all()


def test_a_predictor_of_one_sample_gives_points(table, wide):
    from gluonts.model.seasonal_naive import SeasonalNaivePredictor

    log = backtest(table, horizon=2, model=SeasonalNaivePredictor(5, season_length=7), origins=1)
    assert "0.1" not in log
    np.testing.assert_allclose(log["point"], wide[-9:-7].to_numpy().T.ravel(), rtol=1e-6)


def test_a_horizon_beyond_the_predictor_is_refused(table):
    with pytest.raises(InputError, match="forecasts 2 steps, and horizon is 3"):
        forecast(table, horizon=3, model=MODEL)
