"""The audit's figures and tables, against plain pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest

from synthetic import make_log, quantiles
from tsfm_calib import audit, metrics
from tsfm_calib.auditing import summary
from tsfm_calib.auditing.config import AuditOptions, make_config
from tsfm_calib.auditing.result import conclude
from tsfm_calib.core.levels import DECILES
from tsfm_calib.core.tables import ForecastLog
from tsfm_calib.reporting.results import TABLES, Audit


@pytest.fixture(scope="module")
def ragged():
    """Series of unlike lengths and sizes, with lost rows, missing outcomes and a gap, in no order."""
    rng = np.random.default_rng(0)
    log = make_log(series=5, origins=260, horizon=4, width=0.9)
    log.iloc[:, 3:] = 1000 + log.iloc[:, 3:].mul(10.0 ** log["unique_id"].str[1].astype(int), axis=0)
    log.loc[log["ds"].dt.day == 13, "y"] = np.nan
    short, gap = (log["unique_id"] == "s1") & (log["cutoff"] > "2020-02-01"), log["cutoff"].dt.month == 4
    log = log[~short & ~(gap & (log["unique_id"] == "s2"))].sample(frac=0.9, random_state=0)
    return log.assign(shop=rng.choice(["a", "b", None], len(log)), price=rng.normal(size=len(log)))


def with_hits(log):
    known = log.dropna(subset="y")
    return known.assign(hit=known["y"].between(known["0.1"], known["0.9"]))


def rolling_figures(log, window):
    figures = {}
    for name, series in with_hits(log).groupby("unique_id"):
        counts = series.groupby("ds")["hit"].agg(["sum", "size"]).rolling(window).sum()
        gap = 0.8 - counts["sum"] / counts["size"]
        figures[name] = {"coverage": series["hit"].mean(), "rmsce": (gap**2).mean() ** 0.5, "worst": gap.max()}
    return pd.DataFrame(figures).T


def means_by_rows(log, window=90):
    figures, rows = rolling_figures(log, window), with_hits(log).groupby("unique_id").size()
    return (figures.mul(rows, axis=0).sum() / figures.notna().mul(rows, axis=0).sum()).tolist()


def assert_same(one, other):
    assert (one.verdict, one.findings) == (other.verdict, other.findings)
    assert np.array(list(one.chance.values())) == pytest.approx(np.array(list(other.chance.values())), nan_ok=True)
    for name in [*TABLES, "rolling"]:
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("window", [20, 90])
def test_main_figures_weigh_each_series_by_its_rows(ragged, window):
    result, expected = audit(ragged, window=window), rolling_figures(ragged, window)
    assert [result.coverage, result.rmsce, result.max_undercoverage] == pytest.approx(means_by_rows(ragged, window))
    found = result.by_series.set_index("unique_id").loc[expected.index]
    np.testing.assert_allclose(found[["coverage", "rmsce", "max_undercoverage"]], expected)


def test_scores_agree_with_the_metrics(ragged):
    result, y = audit(ragged, level=60), ragged["y"]
    assert result.interval_score == pytest.approx(metrics.interval_score(y, ragged["0.2"], ragged["0.8"], 60))
    assert result.pinball_loss == pytest.approx(metrics.pinball_loss(y, quantiles(ragged), DECILES))
    assert result.width == pytest.approx((ragged["0.8"] - ragged["0.2"])[y.notna()].mean())


def test_breakdowns_count_the_right_rows(ragged):
    result, rows = audit(ragged, by=["shop", "price"]), with_hits(ragged)
    groups = result.by_group.set_index(["by", "group"])
    for name, key in {"shop": rows["shop"].fillna("(empty)"), "weekday": rows["ds"].dt.strftime("%a")}.items():
        assert groups.loc[name, "coverage"].to_dict() == pytest.approx(rows.groupby(key)["hit"].mean().to_dict())
    assert groups.loc["price", "n"].tolist() == pytest.approx([len(rows) / 5] * 5, rel=0.03)
    below = [(rows["y"] < rows[str(level)]).mean() for level in DECILES]
    assert result.by_level["share"].tolist() == pytest.approx(below)


def test_steps_count_trading_days():
    log = make_log(series=1, origins=100, horizon=3)
    days = dict(zip(pd.date_range("2020-01-01", periods=103), pd.bdate_range("2020-01-01", periods=103), strict=True))
    log = log.assign(cutoff=log["cutoff"].map(days), ds=log["ds"].map(days))
    table, missed = audit(log).by_step, (log["y"] < log["0.1"]).to_numpy().reshape(-1, 3)
    assert table["step"].tolist() == [1, 2, 3]
    assert table["below"].tolist() == pytest.approx(missed.mean(axis=0))


def test_the_worst_period_and_series_are_where_the_noise_was():
    noise = np.random.default_rng(1).normal(size=(3, 601))
    noise[1, 300:390] += 10
    result = audit(make_log(series=3, origins=600, horizon=1, width=1, noise=noise))
    worst, start = result.by_series.iloc[0], pd.Timestamp("2020-01-01") + pd.Timedelta(days=300)
    assert (worst["unique_id"], worst["max_undercoverage"]) == ("s1", pytest.approx(0.8))
    assert abs(worst["worst_start"] - start).days <= 3
    assert abs(result.worst_periods["start"][0] - start).days <= 20


def test_regimes_are_those_known_at_the_origin():
    """Were today's outcome in today's volatility, turbulent rows would miss more even under independent noise."""
    rng = np.random.default_rng(3)
    log = make_log(series=20, origins=1000, horizon=1, width=1, noise=rng.normal(size=(20, 1001)))
    calm = audit(log).by_group.query("by == 'regime'")
    assert calm["coverage"].tolist() == pytest.approx([0.8] * 3, abs=0.015)
    swinging = rng.normal(size=(20, 1001)) * np.where(np.arange(1001) // 100 % 2, 2, 0.5)
    table = audit(make_log(series=20, origins=1000, horizon=1, width=1, noise=swinging)).by_group.set_index("group")
    assert table.at["calm", "coverage"] > 0.9 > 0.6 > table.at["turbulent", "coverage"]


def test_units_and_row_order_change_no_test(ragged):
    moved = ragged.sort_values("ds")
    moved.iloc[:, 3:13] = moved.iloc[:, 3:13] / 1024 - 7
    one, other = audit(ragged), audit(moved)
    pd.testing.assert_frame_equal(one.tests, other.tests, rtol=1e-6)
    assert other.interval_score == pytest.approx(one.interval_score / 1024)


def test_summaries_of_groups_merge_into_that_of_the_whole(ragged):
    config = make_config(ForecastLog(ragged), AuditOptions(by=("shop", "price")))
    groups = [group for _, group in ragged.groupby("unique_id")][::-1]
    parts = [pickle.loads(pickle.dumps(summary.summarize(group, config))) for group in groups]
    merged = summary.merge([summary.merge(parts[:2]), summary.merge(parts[2:])])
    assert_same(Audit(conclude(merged)), audit(ragged, by=["shop", "price"]))


def test_threads_and_the_size_of_groups_change_nothing(monkeypatch):
    log = make_log(series=11, origins=120).sample(frac=1, random_state=0)
    log.loc[log["unique_id"] == "s3", "y"] = np.nan
    whole = audit(log)
    monkeypatch.setattr(summary, "ROWS_AT_ONCE", 100)
    assert_same(audit(log, threads=2), whole)


def test_before_and_after_are_scored_on_the_rows_that_they_share():
    before, after = make_log(), make_log(width=1).iloc[100:]
    result = audit(after, before=before.sample(frac=1, random_state=0))
    assert result.before.coverage == pytest.approx(with_hits(before.iloc[100:])["hit"].mean())
    assert result.before.verdict == "miscalibrated" != result.verdict


def test_the_earlier_log_may_have_repeated_rows_and_ids_as_text():
    log = make_log().assign(unique_id=np.repeat([7, 8], 600))
    result = audit(log, before=pd.concat([log, log]).astype({"unique_id": str}))
    assert result.before.by_series["n"].tolist() == result.by_series["n"].tolist() == [600, 600]


def test_polars_in_gives_polars_out():
    polars = pytest.importorskip("polars")
    result = audit(polars.from_pandas(make_log()))
    assert all(isinstance(getattr(result, name), polars.DataFrame) for name in [*TABLES, "rolling"])
    assert result.coverage == audit(make_log()).coverage


@pytest.mark.simulation
def test_every_real_log_is_audited(real_data):
    for path in sorted((real_data / "logs").glob("*.parquet")):
        log, result = pd.read_parquet(path), audit(path)
        assert result.verdict in str(result)
        if "0.9" in log:
            found = [result.coverage, result.rmsce, result.max_undercoverage]
            assert found == pytest.approx(means_by_rows(log), nan_ok=True), path.name
