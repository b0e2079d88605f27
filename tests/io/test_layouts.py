"""Exports with a layout of their own."""

import io

import numpy as np
import pandas as pd
import pytest

from frame_readers import read_log, read_log_and_actuals, read_series, read_series_or_logs
from tsfm_calib.core.messages import InputError
from tsfm_calib.io import with_actuals

DAYS = pd.date_range("2024-01-01", periods=6)
CUTOFFS = pd.to_datetime(["2023-12-31"] * 3 + ["2024-01-03"] * 3)


def text(frame, **keywords):
    return io.StringIO(frame.to_csv(**{"index": False} | keywords))


def test_amazon_forecast(assert_same):
    export = pd.DataFrame({"item_id": "a", "store": 7, "timestamp": DAYS, "target_value": np.arange(6.0)})
    export = export.assign(
        backtestwindow_start_time=DAYS[[0, 3]].repeat(3), backtestwindow_end_time=DAYS[[2, 5]].repeat(3)
    )
    expected = {"unique_id": ["a/7"] * 6, "cutoff": CUTOFFS, "ds": DAYS, "y": range(6), "0.9": [4] * 6}
    assert_same(read_log(text(export.assign(p10=1, p50=2, p90=4))), expected)


def test_bigquery(assert_same):
    export = pd.DataFrame(
        {"shop": 3, "forecast_timestamp": DAYS.strftime("%Y-%m-%d 00:00:00 UTC"), "forecast_value": 5}
    )
    export = export.assign(standard_error=1, confidence_level=0.9, prediction_interval_lower_bound=3)
    export = export.assign(
        prediction_interval_upper_bound=7, confidence_interval_lower_bound=4, confidence_interval_upper_bound=6
    )
    sales = pd.DataFrame({"shop": 3, "day": DAYS, "sold": np.arange(6.0)})
    found = with_actuals(*read_log_and_actuals(text(export), text(sales), ahead="1-3", time="day"))
    expected = {"unique_id": ["3"] * 6, "cutoff": CUTOFFS.tz_localize("UTC"), "y": range(6), "point": [5] * 6}
    assert_same(found, expected | {"0.05": [3] * 6, "0.95": [7] * 6})
    assert list(read_series_or_logs(text(export), ahead=1)) == [""]
    with pytest.raises(InputError, match=r"confidence_level.*0\.9, 0\.8"):
        read_log(export.assign(confidence_level=[0.9, 0.8] * 3), ahead=1)


@pytest.mark.parametrize("saving", [lambda frame: frame, lambda frame: text(frame, index=True)])
def test_skforecast(saving, assert_same):
    backtest = pd.DataFrame({"fold": [0, 0, 0, 1, 1], "pred": 5.0}, DAYS[:5])
    bounds = backtest.assign(lower_bound=3.0, upper_bound=7.0)
    expected = {"cutoff": CUTOFFS[:5], "ds": DAYS[:5], "point": [5] * 5, "0.9": [7] * 5}
    for keywords in ({}, {"ahead": "1-3"}):
        assert_same(read_log(saving(bounds), interval=80, **keywords), expected)
    paths = backtest.assign(**{f"pred_boot_{path}": path - 1.0 for path in range(9)})
    assert_same(read_log(saving(paths)), expected)
    panel = pd.concat([bounds.assign(level=name) for name in "ab"]).sort_index(kind="stable")
    assert_same(read_log(saving(panel), interval=80), {"unique_id": list("ab" * 5), "cutoff": CUTOFFS[:5].repeat(2)})


@pytest.mark.parametrize("tickers", [["AAA"], ["AAA", "BBB"]])
@pytest.mark.parametrize("by_ticker", [False, True])
def test_the_three_header_rows_of_yfinance(tickers, by_ticker, assert_same):
    columns = pd.MultiIndex.from_product([["Close", "Adj Close", "Volume"], tickers], names=["Price", "Ticker"])
    prices = pd.DataFrame(np.random.default_rng(0).random((6, len(columns))), DAYS.rename("Date"), columns)
    expected = {
        "unique_id": np.repeat(tickers, 6),
        "ds": [*DAYS] * len(tickers),
        "y": prices["Close"].to_numpy().T.ravel(),
    }
    prices = prices.swaplevel(axis=1) if by_ticker else prices
    for source in (prices, text(prices, index=True)):
        assert_same(read_series(source, target="close"), expected)
    with pytest.raises(InputError, match="target"):
        read_series(text(prices, index=True))


def test_the_row_numbers_of_yfinance_are_no_tickers(assert_same):
    columns = pd.MultiIndex.from_product([["Close", "Volume"], ["AAA", "BBB"]], names=["Price", "Ticker"])
    prices = pd.DataFrame(np.arange(24.0).reshape(6, 4), DAYS.rename("Date"), columns).reset_index()
    found = read_series(text(prices, index=True), target="Close")
    assert_same(found, {"unique_id": ["AAA"] * 6 + ["BBB"] * 6, "ds": [*DAYS] * 2})


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Item,Nov-23,Dec-23,Jan-24,Total", pd.date_range("2023-11", periods=3, freq="MS")),
        ("Item,2021,2022,2023,Estimates start after", [2021, 2022, 2023]),
        ("Item,2023Q3 [YR2023Q3],2023Q4 [YR2023Q4],2024Q1 [YR2024Q1],", pd.date_range("2023-07", periods=3, freq="QS")),
        (",2023,2023,2024,\nItem,Jan,Jul,Jan,", pd.date_range("2023-01", periods=3, freq="6MS")),
    ],
)
def test_times_in_a_header(header, times, assert_same):
    total = "" if header.endswith(",") else 6
    found = read_series(io.StringIO(header + "".join(f"\n{item},1,2,3,{total}" for item in "abcd")))
    assert_same(found[:4], {"unique_id": list("aaab"), "ds": [*times, times[0]], "y": [1, 2, 3, 1]})


def test_the_dimensions_of_sdmx_name_its_series(assert_same):
    rows = [
        f"ESTAT:X(1.0),A,{sex},{geo},{year},{year - 2020}"
        for sex in "FM"
        for geo in ("BE,Belgium", "DE,Germany")
        for year in (2021, 2022)
    ]
    found = read_series(io.StringIO("\n".join(["DATAFLOW,freq,sex,geo,Country,TIME_PERIOD,OBS_VALUE", *rows])))
    assert_same(found, {"unique_id": np.repeat(["F/BE", "F/DE", "M/BE", "M/DE"], 2), "y": [1, 2] * 4})


def test_the_newest_vintage_of_alfred(assert_same):
    table = (
        "period_start_date,GDP,realtime_start_date,realtime_end_date\n2023-01-01,10,2023-04-27,2023-05-24\n"
        "2023-01-01,11,2023-05-25,\n2023-04-01,12,2023-07-27,\n"
    )
    assert_same(read_series(io.StringIO(table)), {"ds": pd.to_datetime(["2023-01-01", "2023-04-01"]), "y": [11, 12]})


def test_origins_above_variables(assert_same):
    several = ",2024-01-01,2024-01-01,2024-01-02,2024-01-02\n,u,v,u,v\n2024-01-02,1,2,,\n2024-01-03,3,4,5,6\n"
    found = read_log(io.StringIO(several)).query("unique_id == 'v'")
    assert_same(found, {"cutoff": DAYS[[0, 0, 1]], "ds": DAYS[[1, 2, 2]], "point": [2, 4, 6]})
    panel = ",,2024-01-01,2024-01-02\n,,0,0\nshop,t,,\na,2024-01-02,1,\na,2024-01-03,2,3\n"
    assert_same(read_log(io.StringIO(panel)), {"unique_id": ["a"] * 3, "cutoff": DAYS[[0, 0, 1]], "point": [1, 2, 3]})


def test_a_header_with_merged_cells(assert_same):
    table = "Report\n\n,North,,South,\nDate,Sales,Price,Sales,Price\n2024-01-01,1,9,3,9\n2024-01-02,2,9,4,9\n"
    found = read_series(io.StringIO(table), target="Sales")
    assert_same(found, {"unique_id": ["North", "North", "South", "South"], "y": [1, 2, 3, 4]})


@pytest.mark.parametrize(
    "footer",
    [
        "\nSpecial value\n:,not available\n",
        "\nObservation flags:\nb,break in time series\np,provisional\n\nLast updated,12/12/2024\n",
        "\nRows,6\n",
        "Source: the ledger, the tills, the bank, and others\n",
    ],
)
def test_footers(footer, assert_same):
    rows = "".join(f"{year},{year - 2000},:\n" for year in range(2011, 2017))
    found = read_series(io.StringIO(f"Year,Peru,Chad\n{rows}{footer}"), target="Peru")
    assert_same(found, {"ds": range(2011, 2017), "y": range(11, 17)})


def test_a_faulty_last_row_is_no_footer():
    for last in ("\n2024-01-04,about 5\n", "soon,5\n"):
        with pytest.raises(InputError, match=r"line [56]"):
            read_series(io.StringIO(f"ds,y\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3\n{last}"))


def test_a_statistical_table_with_flags_beside_each_year(assert_same):
    table = (
        "Dataset:,Unemployment\n\nTIME,2021,,2022,,2023,\nGEO (Labels),,,,,,\nBelgium,6.3,b,5.6,,5.5,\n"
        "Chad,:,,4.1,,4.2,p\nPeru,1,,2,,3,\nFiji,1,,2,,3,\nOman,1,,2,,3,\n\nSpecial value\n:,not available\n"
    )
    found = read_series(io.StringIO(table))
    assert_same(found[:6], {"ds": [2021, 2022, 2023] * 2, "y": [6.3, 5.6, 5.5, None, 4.1, 4.2]})
    assert found["unique_id"].nunique() == 5


def test_flags_after_the_numbers_of_eurostat(assert_same):
    table = "freq,geo\\TIME_PERIOD\t2021 \t2022 \t2023 \n" + "".join(f"A,{geo}\t: c\t5.5 b\t6 \n" for geo in "BCD")
    assert_same(read_series(io.StringIO(table))[:3], {"unique_id": ["A,B"] * 3, "y": [None, 5.5, 6]})


TSF = "# Caf\xe9\n@relation x\n@attribute series_name string\n{}@missing true\n@data\n{}"


@pytest.mark.parametrize(
    ("frequency", "third"),
    [
        ("yearly", "2002-01-01"),
        ("quarterly", "2000-07-01"),
        ("half_hourly", "2000-01-01 01:00"),
        ("4_seconds", "2000-01-01 00:00:08"),
    ],
)
def test_monash_files(frequency, third, assert_same):
    head = f"@attribute start_timestamp date\n@frequency {frequency}\n"
    data = TSF.format(head, "T1:2000-01-01 00-00-00:1,?,3\nT2:1700-01-01 00-00-00:4\n").encode("cp1252")
    found = read_series(io.BytesIO(data))
    assert_same(found, {"unique_id": ["T1", "T1", "T1", "T2"], "y": [1, None, 3, 4]})
    assert (found["ds"][2], found["ds"][3].year) == (pd.Timestamp(third), 1700)


def test_monash_files_without_dates_or_with_faults():
    assert read_series(io.StringIO(TSF.format("", "T1:5,6\n")))["ds"].tolist() == [1, 2]
    for rows in ("T1:5,6\nT2:7,many\n", "T1:5,6\nT2:a:7\n"):
        with pytest.raises(InputError, match="line 7"):
            read_series(io.StringIO(TSF.format("", rows)))
