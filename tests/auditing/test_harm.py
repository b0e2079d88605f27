"""A correction that scores worse than the model: in the audit of a log, and in that of a state."""

import json
import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from live_rows import matured
from synthetic import make_log
from tsfm_calib import Calibrator, Corrector, audit, calibrate, forecast
from tsfm_calib.auditing import logs
from tsfm_calib.auditing.harm import AFTER, BEFORE, NOISE, row_losses
from tsfm_calib.auditing.monitoring import assess_live
from tsfm_calib.auditing.record import KEPT_ORIGINS, LiveRecord
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.core.times import TimeCodec
from tsfm_calib.reporting.results import LiveAudit

SIMULATION = runpy.run_path(str(Path(__file__).parents[2] / "eval" / "verdict_simulation.py"))
LEVELS = [level_name(level) for level in DECILES]
CUTOFF = pd.Timestamp("2020-01-21")
TARGET = pd.Timestamp("2020-01-23")


def right_model(series=40, origins=40, horizon=2):
    return make_log(series=series, origins=origins, horizon=horizon, width=1)


def widened(log, factor):
    return log.assign(**{name: log["0.5"] + factor * (log[name] - log["0.5"]) for name in LEVELS})


def with_an_absurd_row(log):
    log = log.copy()
    log.loc[(log["unique_id"] == "s7") & (log["cutoff"] == CUTOFF) & (log["ds"] == TARGET), "0.9"] = 50_000
    return log


def of_a_log(published, model):
    return audit(published.assign(calibrated=True), before=model)


def of_a_record(record, series):
    ids = [f"s{number}" for number in range(series)]
    return LiveAudit(assess_live([(ids, record)], TimeCodec(dated=True), model_levels=DECILES))


def of_a_state(published, model):
    return of_a_record(LiveRecord.empty(DECILES).added(matured(published, model)), model["unique_id"].nunique())


both_audits = pytest.mark.parametrize("audited", [of_a_log, of_a_state])


@dataclass
class Wild(Corrector):
    """Publishes the model's quantiles, with an absurd top one."""

    def learn(self, rows):
        pass

    def predict(self, rows):
        quantiles = rows.quantiles.copy()
        quantiles[:, -1] += 50_000
        return quantiles


def test_the_noise_is_the_spread_of_the_difference_in_loss_under_right_quantiles():
    y = np.random.default_rng(0).normal(size=100_000)
    before = {level: np.full(len(y), stats.norm.ppf(level)) for level in DECILES}
    after = {level: 1.02 * quantile + 0.01 for level, quantile in before.items()}
    losses = row_losses(y, before, after)
    assert losses[0, NOISE] == pytest.approx(np.std(losses[:, AFTER] - losses[:, BEFORE]), rel=0.02)


@both_audits
def test_one_absurd_row_leads_every_form_of_the_audit(audited, tmp_path):
    model = right_model()
    assert audited(model, model).verdict == "calibrated"
    found = audited(with_an_absurd_row(model), model)
    assert (found.verdict, found.harmed) == ("miscalibrated", ["s7"])
    (row,) = found.harmful_rows.itertuples()
    assert (row.unique_id, row.cutoff, row.ds, row.level, row.quantile) == ("s7", CUTOFF, TARGET, 0.9, 50_000)
    contents = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert contents["headline"].startswith("The correction did harm") and contents["harmed"] == ["s7"]
    assert contents["harmful_rows"][0]["ds"] == "2020-01-23T00:00:00"
    found.report(tmp_path / "harm.html")
    for text in (str(found), found.brief(), found._repr_html_(), (tmp_path / "harm.html").read_text("utf-8")):
        assert all(words in text for words in ("did harm", "s7 at 2020-01-23", "50,000"))
        assert not any(praise in text for praise in ("can be trusted", "holds:", "Nothing needs repair"))


@both_audits
def test_an_absurd_row_is_harm_though_the_others_gain_more(audited):
    right = right_model()
    model = right.assign(**{name: right[name] + 3 for name in LEVELS})
    published = with_an_absurd_row(right)
    found = audited(published, model)
    assert found.pinball_loss < audited(model, model).pinball_loss
    assert found.harmed == ["s7"]


@both_audits
def test_a_loss_in_many_small_series_is_seen_beside_large_ones(audited):
    model = right_model()
    large = model["unique_id"].isin(["s0", "s1"])
    model.loc[large, ["y", *LEVELS]] *= 10_000
    published = widened(model, np.where(large, 1, 2))
    found = audited(published, model)
    assert found.pinball_loss < 1.001 * audited(model, model).pinball_loss
    assert "a typical series" in found.to_dict()["headline"]
    assert len(found.harmed) > 30 and not {"s0", "s1"} & set(found.harmed)


@both_audits
def test_a_steady_loss_in_a_large_series_is_seen_beside_small_ones(audited):
    model = right_model(series=20, origins=150, horizon=1)
    large = model["unique_id"] == "s3"
    model.loc[large, ["y", *LEVELS]] *= 10_000
    found = audited(widened(model, np.where(large, 2.5, 1)), model)
    assert found.harmed == ["s3"] and set(found.harmful_rows["unique_id"]) == {"s3"}


@both_audits
@pytest.mark.parametrize("factor", [1, 1.1])
def test_a_right_model_that_is_left_nearly_alone_is_not_harmed(audited, factor):
    model = right_model()
    found = audited(widened(model, factor), model)
    assert found.harmed == [] and found.harmful_rows.empty and "harm" not in str(found)


@both_audits
def test_a_loss_within_chance_on_a_short_log_is_no_harm(audited):
    right = make_log(series=1, origins=8, horizon=5, width=1, noise=np.full((1, 13), 0.1))
    found = audited(right, widened(right, 0.5))
    assert found.pinball_loss > 1.5 * audited(widened(right, 0.5), right).pinball_loss
    assert found.verdict == "inconclusive" and "harm" not in str(found)


@both_audits
def test_dormant_series_that_are_given_a_little_spread_are_not_harmed(audited):
    model = right_model()
    dormant = model["unique_id"].isin(["s0", "s1"])
    model.loc[dormant, "y"] = 0
    model.loc[dormant, LEVELS] = 1e-6
    published = model.copy()
    published.loc[dormant, "0.9"] = 1
    assert audited(published, model).harmed == []


@both_audits
def test_a_much_higher_loss_that_chance_could_explain_is_not_vouched_for(audited):
    model = right_model(series=2, origins=150, horizon=1)
    published = model.copy()
    published.loc[[20, 70, 200], "0.9"] += 900
    assert audited(model, model).verdict == "calibrated"
    found = audited(published, model)
    assert (found.verdict, found.harmed) == ("inconclusive", [])
    assert "may have done harm" in found.brief()


def test_harm_is_seen_at_the_shared_levels_if_the_earlier_log_lacks_the_interval():
    model = right_model()
    published = calibrate(with_an_absurd_row(model), method="native", level=95)
    found = audit(published, before=model, level=95)
    assert found.before is None and found.harmed == ["s7"]


@pytest.mark.parametrize("change", [with_an_absurd_row, lambda log: widened(log, 2)])
def test_harm_is_the_same_in_pieces(change, monkeypatch):
    model = right_model()
    whole = of_a_log(change(model), model)
    monkeypatch.setattr(logs, "GROUP_VALUES", 5000)
    pieces = of_a_log(change(model).sample(frac=1, random_state=0), model)
    assert whole.harmed and pieces.harmed == whole.harmed
    assert pieces.to_dict()["headline"] == whole.to_dict()["headline"]
    pd.testing.assert_frame_equal(pieces.harmful_rows, whole.harmful_rows)


def test_the_check_fails_on_harm_in_a_log_and_in_a_state(cli, tmp_path):
    model, published, state = (tmp_path / name for name in ("model.parquet", "published.parquet", "job.state"))
    right_model(series=3).to_parquet(model)
    calibrate(model, method=Wild, out=published, state=state)
    for arguments in ([published, "--before", model], ["--state", state]):
        ran = cli("audit", *arguments, "--check", "--json")
        assert (ran.status, sorted(json.loads(ran.out)["harmed"])) == (1, ["s0", "s1", "s2"])


def test_next_period_intervals_name_their_worst_rows_by_target():
    calibrator = Calibrator(Wild, feedback="step")
    calibrator.update(right_model(series=2))
    live = calibrator.audit()
    assert live.to_dict()["harmful_rows"][0]["cutoff"] is None
    assert "did harm" in str(live) and "from the cutoff" not in str(live)


def test_forecast_tells_of_harm_in_its_backtest(walks, overconfident, caplog):
    forecast(walks(80), horizon=2, model=overconfident(), method=Wild)
    assert "The correction did harm" in caplog.text


def test_live_harm_passes_with_the_kept_origins():
    model = right_model(series=8, origins=KEPT_ORIGINS + 21)
    published = with_an_absurd_row(model)
    earlier = model["cutoff"] < model["cutoff"].max()
    assert of_a_state(published[earlier], model[earlier]).harmed == ["s7"]
    assert of_a_state(published, model).harmed == []


def test_a_record_of_version_2_shows_gross_harm_and_goes_on():
    model = right_model()
    published = with_an_absurd_row(model)
    published["0.9"] *= np.where(published["0.9"] > 1000, 10, 1)
    first = model["ds"] < "2020-02-01"
    arrays = LiveRecord.empty(DECILES).added(matured(published[first], model[first])).to_arrays()
    stored = {name: arrays[name] for name in ("bands", "by_series", "by_step", "origins", "issued", "matured")}
    record = LiveRecord.from_arrays(DECILES, stored | {"counts": arrays["counts"][..., :6]})
    live = of_a_record(record.added(matured(published[~first], model[~first])), series=40)
    assert live.harmed == ["s7"] and live.harmful_rows.empty
    assert live.pinball_loss == pytest.approx(of_a_state(published, model).pinball_loss)


@pytest.mark.simulation
@pytest.mark.parametrize("name", ["as good, 40 origins", "rightly widened, value at risk, 60 origins"])
def test_few_harmless_corrections_are_accused(name):
    assert np.mean([SIMULATION["HARMLESS"][name].in_a_log(seed) for seed in range(100)]) <= 0.02
