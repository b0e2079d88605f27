"""Files as their publishers saved them."""

import json
import shlex

import pandas as pd
import pytest

from frame_readers import read_log, read_series
from tsfm_calib.core.messages import InputError

# The reader, the keywords needed (the first is the one asked for), the series, the rows, and the first outcome.
FILES = {
    "autogluon_predict_chronos_bolt.csv": (read_log, {"ahead": "1-36"}, 1, 36, None),
    "bitcoin_interval_bounds.head.csv": (read_log, {"forecaster": "TimesFM_Native", "ahead": 1}, 1, 299, 29415),
    "chronos2_predict_df_edited.csv": (read_log, {"cutoff": "2024-01-01", "target": "Real_GDP_2025"}, 5, 25, 4.105e11),
    "commodities_chronos_bolt_base_gold_h1.head.csv": (read_log, {}, 1, 299, 1186),
    "hubverse_flusight_ensemble.head.csv": (read_log, {}, 4, 13, None),
    "neuralforecast_cross_validation.csv": (read_log, {"forecaster": "AutoTFT"}, 10, 840, 0),
    "epa_aqs_no2_fresno_2011.csv": (read_series, {"target": "Daily Max 1-hour NO2 Concentration"}, 5, 1449, 9),
    "hubverse_flusight_truth.head.csv": (read_series, {}, 53, 299, 24),
    "m4_Hourly-test.csv": (read_series, {}, 414, 414 * 48, 619),
    "nyc_hosp-by-day.csv": (read_series, {"target": "HOSPITALIZED_COUNT"}, 1, 2054, 1),
    "nyiso_20181104pal.csv": (read_series, {"date_format": "mdy", "target": "Load"}, 11, 3344, 1147.9),
    "uci_sao_paulo_traffic.csv": (read_series, {"time": "row", "target": "Slowness in traffic (%)"}, 1, 135, 4.1),
    "usgs_09506000_verde.rdb.gz": (read_series, {}, 1, 12719, 207),
    "yahoo_sp500.csv.gz": (read_series, {"target": "Close"}, 1, 5031, 1228.099976),
}


@pytest.mark.parametrize("name", FILES)
def test_each_file_works_or_names_its_flag(name, real_data, assert_same):
    read, keywords, series, rows, first = FILES[name]
    if keywords:
        with pytest.raises(InputError, match=next(iter(keywords)) + "="):
            read(real_data / "files" / name)
    frame = read(real_data / "files" / name, **keywords)
    assert (frame["unique_id"].nunique(), len(frame)) == (series, rows)
    assert_same(frame[:1], {"y": [first]})


# Flags, a series, its next times, and what the command must say.
SERIES = {
    "year-quarter.csv": ("", "series", ["2009-10-01", "2010-01-01"], "quarterly"),
    "yyyyww.csv": ("", "series", ["2023-12-25", "2024-01-01"], "ISO weeks"),
    "yfinance-offsets.csv": ("--target close", "series", ["2025-12-19", "2025-12-22"], "America/New_York"),
    "hours-offsets.csv": ("", "a", ["2024-04-15 09:30:00-04:00"], "America/New_York"),
    "fiscal-445.csv": ("", "a", ["2023-12-31", "2024-01-28", "2024-02-25"], ""),
    "zero-days-absent.csv": ("", "slow", ["2024-01-01"], "--gaps zero"),
    "sentinel.csv": ("", "a", ["2024-01-31"], "4 values of y are -9999"),
    "worldbank.csv": ("", "Afghanistan", ["2016"], "yearly"),
    "yfinance-three-headers.csv": ("--target Close", "AAPL", ["2020-10-16"], "117.193"),
    "entsoe-ranges.csv": (
        "--target 'Actual Total Load [MW] - Netherlands (NL)'",
        "series",
        ["2022-01-07 05:45"],
        "11418",
    ),
    "eurostat.xlsx": ("--sheet 'Sheet 1' --target Belgium", "series", ["2024"], "is 5.5"),
    "google-trends-lt1.csv": ("", "series", ["2023-11-01"], "'<1'"),
    "monash.tsf": ("", "T1", ["2013-06-27"], "10 series, weekly, from 2010-07-01"),
}


@pytest.mark.parametrize("name", SERIES)
def test_each_series_is_continued_as_its_owner_means_it(name, real_data, cli, tmp_path):
    flags, series, times, said = SERIES[name]
    quick = ["--model", "seasonal-naive", "--method", "native", "--origins", 2, "--no-cache", "--horizon", len(times)]
    status, _, err = cli(
        "forecast", real_data / "cases" / name, *shlex.split(flags), *quick, "--out", tmp_path / "o.csv"
    )
    assert status == 0 and said in err
    found = pd.read_csv(tmp_path / "o.csv", dtype=str).set_index("unique_id").loc[[series], "ds"]
    assert [one[: len(time)] for one, time in zip(found, times, strict=True)] == times


@pytest.mark.parametrize(
    ("words", "coverage"),
    [
        ("hub-forecasts.csv --actuals hub-as-of.csv", 0.8),
        ("amazon-backtest.csv", 0.8625),
        ("bigquery.csv --actuals bigquery-actuals.csv --ahead 1-10", 0.95),
    ],
)
def test_each_export_is_audited(words, coverage, real_data, cli, monkeypatch):
    monkeypatch.chdir(real_data / "cases")
    assert json.loads(cli("audit", *words.split(), "--json").out)["coverage"] == pytest.approx(coverage)
