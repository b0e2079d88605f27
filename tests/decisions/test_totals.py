"""Totals, peaks, chances and bands of a log, against processes whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from synthetic import coverage, make_log, quantiles
from tsfm_calib import InputError, audit, calibrate, sample_paths
from tsfm_calib.core.levels import DECILES, level_name

ORIGIN = ["unique_id", "cutoff"]
Z = stats.norm.ppf(0.9)


def noise(series, times, common=0.0, seed=0):
    draws = np.random.default_rng(seed).normal(size=(series + 1, times))
    return np.sqrt(common) * draws[0] + np.sqrt(1 - common) * draws[1:]


def lasting_log(share, series=20, origins=60, horizon=6):
    """Right at each step. All errors of a forecast have the correlation `share`."""
    within = noise(series, origins * horizon + horizon)
    lasting = np.roll(np.repeat(noise(series, origins + 1, seed=1), horizon, axis=1), 1, axis=1)
    errors = np.sqrt(share) * lasting + np.sqrt(1 - share) * within
    return make_log(series, origins, horizon, stride=horizon, width=1, noise=errors)


def deviation(result):
    return ((result["0.9"] - result["0.1"]) / (2 * Z)).mean()


@pytest.fixture(scope="module")
def log():
    rows = make_log(4, 80, 3, noise=noise(4, 83, common=0.5))
    number = rows["unique_id"].str[1].astype(int)
    return rows.assign(shelf=np.where(number < 3, "top", "low"), lead=number % 3 + 1, service=0.8 + number / 20)


@pytest.fixture(scope="module")
def sales():
    """Poisson sales under their true deciles, but for a hair that keeps those from being whole."""
    rows = make_log(30, 40, 4, stride=4)
    rate = np.geomspace(0.3, 20, 30)[rows["unique_id"].str[1:].astype(int)]
    rows[list(map(level_name, DECILES))] = stats.poisson.ppf(DECILES, rate[:, None]) + 0.01
    return rows.assign(y=np.random.default_rng(0).poisson(rate).astype(float), rate=rate)


@pytest.mark.parametrize("share", [0, 0.9])
def test_a_total_has_the_variance_of_its_terms(share):
    totals = sample_paths(lasting_log(share), total="horizon", last=30)
    assert deviation(totals) == pytest.approx(np.sqrt(6 + 30 * share), rel=0.1)
    assert coverage(totals) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("common", [0, 0.8])
def test_a_total_over_many_series_finds_its_width_in_few_origins(common):
    totals = sample_paths(make_log(100, 25, 4, width=1, noise=noise(100, 29, common)), total="series")
    assert 0.65 < deviation(totals) / np.sqrt(100 + 9900 * common) < 1.5


def test_a_peak_of_independent_steps_has_the_quantiles_of_their_maximum():
    rows = lasting_log(0)
    wave = rows["0.5"].copy()
    rows[rows.columns[3:]] = rows[rows.columns[3:]].sub(wave, axis=0)
    peaks = sample_paths(rows, total="peak", level=80, above=2, last=20)
    np.testing.assert_allclose(
        quantiles(peaks).mean(axis=0), stats.norm.ppf(np.array([0.1, 0.9]) ** (1 / 6)), atol=0.15
    )
    assert peaks["chance"].mean() == pytest.approx(1 - stats.norm.cdf(2) ** 6, abs=0.04)
    np.testing.assert_allclose(
        peaks.set_index(ORIGIN)["y"], rows.groupby(ORIGIN)["y"].max()[peaks.set_index(ORIGIN).index]
    )


@pytest.mark.parametrize("method", ["auto", "native"])
def test_a_band_holds_at_all_steps_together(method):
    rows = sample_paths(lasting_log(0), band=80, last=25, method=method, paths=400)
    held = rows["y"].between(rows["band_low"], rows["band_high"]).groupby([rows[key] for key in ORIGIN]).all()
    assert held.mean() == pytest.approx(0.8, abs=0.07)
    sidak = stats.norm.ppf((1 + 0.8 ** (1 / 6)) / 2)
    assert (rows["band_high"] - rows["band_low"]).mean() / 2 == pytest.approx(sidak, rel=0.1)
    (claim,) = audit(rows).claims.itertuples()
    assert (claim.figure, claim.n, claim.stated, claim.reached) == pytest.approx(("band", 500, 0.8, held.mean()))


def test_each_series_has_its_own_lead_time_and_service_level(log):
    totals = sample_paths(log, total="horizon", lead_time="lead", quantile=["service", 0.85])
    last = log[log["cutoff"] == log["cutoff"].max()]
    within = last[last.groupby("unique_id").cumcount() < last["lead"]].groupby("unique_id")
    np.testing.assert_allclose(totals["y"], within["y"].sum())
    assert totals["ds"].tolist() == within["ds"].max().tolist()
    assert totals["periods"].tolist() == [1, 2, 3, 1]
    assert np.sign((totals["bound"] - totals["0.85"]).round(9)).tolist() == [-1, 0, 1, 1]


def test_the_means_of_groups_are_those_of_their_members_paths(log):
    groups = sample_paths(log, total="all", by=["shelf", "lead"]).set_index("unique_id")
    members = sample_paths(log).groupby("unique_id")["value"].sum() / 1000
    expected = {"shelf=top": "s0 s1 s2", "shelf=low": "s3", "lead=1": "s0 s3", "lead=2": "s1", "lead=3": "s2"}
    assert groups["mean"].to_dict() == pytest.approx({key: members[ids.split()].sum() for key, ids in expected.items()})
    assert groups["shelf"].dropna().tolist() == ["top", "low"]
    np.testing.assert_allclose(sample_paths(log, total="horizon")["mean"], members)


@pytest.mark.parametrize("asked", [{"total": "horizon"}, {"total": "peak"}, {"total": "series"}, {"band": 80}])
def test_a_figure_follows_the_units_and_uses_no_later_outcome(log, asked):
    def figures(rows, threshold):
        result = sample_paths(rows, above=threshold, last=12, floor=False, **asked)
        return result[result["cutoff"] <= now].filter(regex=r"^0\.|mean|band_(low|high)|chance")

    now = log["cutoff"].unique()[-6]
    values = ["y", *map(level_name, DECILES)]
    other = log.assign(y=log["y"].where(log["ds"] <= now, 99.0)).sample(frac=1, random_state=0)
    other[values] *= 1e4
    expected = figures(log, 1)
    found = figures(other, 1e4)
    found[found.columns.drop("chance")] /= 1e4
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_totals_know_a_covariate_of_the_log():
    promotion = np.random.default_rng(1).random(303) < 0.2
    rows = make_log(2, 300, 3, width=1, noise=noise(2, 303) + 3 * promotion)
    rows["promotion"] = promotion[(rows["ds"] - rows["cutoff"].min()).dt.days]
    blind, knowing = (sample_paths(rows, total="horizon", last=100, covariates=one) for one in (None, ["promotion"]))
    assert (knowing["y"] - knowing["0.5"]).std() < 0.8 * (blind["y"] - blind["0.5"]).std()


def test_a_missing_outcome_empties_its_total_and_a_few_do_not_stop_the_learning():
    rows = make_log(10, 150, 1, width=0.4)
    rows.loc[rows["unique_id"] == "s0", "y"] = np.nan
    totals = sample_paths(rows, total="series")
    assert totals["y"].isna().all() and totals["calibrated"].all()
    assert deviation(totals) == pytest.approx(3, rel=0.3)


def test_chances_of_counts_are_right_and_are_audited(sales):
    totals = sample_paths(sales, total="horizon", above=8, last=20)
    truth = stats.poisson.sf(8, 4 * totals.merge(sales[["unique_id", "rate"]].drop_duplicates(), "left")["rate"])
    assert np.abs(totals["chance"] - truth).mean() < 0.04
    found = audit(totals)
    happened = totals["y"] > 8
    assert found.brier == pytest.approx(((totals["chance"] - happened) ** 2).mean())
    row = found.reliability.set_index("low").loc[0.2]
    in_range = totals["chance"].between(0.2, 0.4, inclusive="left")
    assert (row["n"], row["reached"]) == pytest.approx((in_range.sum(), happened[in_range].mean()))
    assert "Reliability of the chances" in str(found)
    assert found.to_dict()["claims"][0]["brier"] == pytest.approx(found.brier)


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize("verb", [calibrate, lambda rows, **more: sample_paths(rows, total="horizon", last=30, **more)])
def test_whole_units_lose_no_outcome(sales, verb, counts):
    rows = sales if counts else sales.assign(y=sales["y"] * 1.1)
    plain, whole = (verb(rows, level=90, whole=whole).query("cutoff > '2020-03-01'") for whole in (False, True))
    assert (quantiles(whole) % 1 == 0).all()
    assert np.abs(quantiles(whole) - quantiles(plain)).max() < (0.501 if counts else 1)
    assert ((whole["y"] <= whole["0.95"]) >= (plain["y"] <= plain["0.95"])).all()
    assert ((whole["y"] >= whole["0.05"]) >= (plain["y"] >= plain["0.05"])).all()


def test_a_dormant_item_gets_stock_and_a_dead_one_none(sales):
    last = sales["cutoff"].unique()
    silent = (sales["unique_id"] == "s20") & (sales["cutoff"] >= last[-3])
    silent |= (sales["unique_id"] == "s21") & (sales["cutoff"] >= last[2])
    rows = sales.copy()
    rows.loc[silent, "y"] = 0
    rows.loc[silent, list(map(level_name, DECILES))] = np.linspace(0, 0.05, 9)
    stock = sample_paths(rows, total="horizon", quantile=0.95, whole=True).set_index("unique_id")["0.95"]
    assert stock["s20"] >= 5
    assert stock["s21"] <= 1


def test_bounds_hold_for_a_total_and_a_band(log):
    totals = sample_paths(log, total="horizon", quantile=[0.001, 0.999], lower=-1, upper=1, last=20)
    assert (quantiles(totals).min(), quantiles(totals).max()) == (-3, 3)
    band = sample_paths(log, band=95, lower=-1, upper=1, last=20)
    assert (band["band_low"].min(), band["band_high"].max()) == (-1, 1)


def test_a_group_that_lacks_a_member_does_not_sink_the_others(log, caplog):
    totals = sample_paths(log.drop(log.index[:240][-6:]), total="all", by="shelf")
    assert totals["unique_id"].tolist() == ["shelf=low"]
    assert "no forecast: s0." in caplog.text


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"total": "horizon", "lead_time": 4}, "longer than the horizon of 3"),
        (
            {"total": "horizon", "lead_time": "late"},
            "is 4 for the series s2. The horizon is 3: forecast with horizon=4",
        ),
        ({"total": "horizon", "lead_time": "service"}, "whole numbers of periods"),
        ({"total": "horizon", "lead_time": "shelf"}, "does not hold numbers"),
        ({"total": "horizon", "lead_time": "days"}, "no column days, which lead_time= names"),
        ({"total": "horizon", "lead_time": 0}, "lead_time is 0"),
        ({"lead_time": 2}, 'Add total="horizon"'),
        ({"total": "horizon", "by": "shelf"}, 'Add total="series"'),
        ({"total": "all", "above": "lead"}, "differs between the series of one total"),
        ({"quantile": "lead"}, "is 1 for the series s0. Give levels between 0 and 1"),
        ({"quantile": ["lead", "service"]}, "give one"),
        ({"above": np.nan}, "give one number"),
        ({"above": "y"}, "has another role"),
        ({"band": 0.8}, "in percent"),
        ({"band": 80, "total": "peak"}, "one at a time"),
    ],
)
def test_what_cannot_be_given_is_refused(log, asked, message):
    with pytest.raises(InputError, match=message):
        sample_paths(log.assign(late=log["lead"] + 1), **asked)


def test_the_command_takes_numbers_and_columns(cli, log, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    flags = "--total", "horizon", "--lead-time", 2, "--quantile", "service", "--quantile", 0.9, "--above", 1.5
    assert cli("paths", tmp_path / "log.csv", *flags, "--last", 30, "--out", tmp_path / "totals.csv").status == 0
    expected = sample_paths(log, total="horizon", lead_time=2, quantile=["service", 0.9], above=1.5, last=30)
    columns = ["y", "0.9", "bound", "chance"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "totals.csv")[columns], expected[columns], atol=1e-4)
    assert cli("audit", tmp_path / "totals.csv", "--report", tmp_path / "report.html").status == 0
    assert "Service levels and chances" in (tmp_path / "report.html").read_text()
