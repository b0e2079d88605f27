"""What Chronos-2 and TimesFM 2.5 cost in a backtest and a first forecast, beside their vendors' own calls.

usage: python -m bench.calls     (from eval/; the official weights are downloaded, and the data are simulated)

Times are CPU seconds without loading. The vendor is timed on a sample of the windows, and scaled up to all of them.
"""

import logging
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import timesfm

from bench.timing import command_cost, judge, least_time
from tsfm_calib import backtest, forecast
from tsfm_calib.core.levels import DECILES, level_name
from tsfm_calib.models import find_model, load_model

HORIZON = 14
SAMPLE = 32  # windows on which the vendor is timed
COLUMNS = list(map(level_name, DECILES))


def daily(series, length):
    """The values (series, length), and their table."""
    rng = np.random.default_rng(0)
    week = 10 * np.sin(2 * np.pi * np.arange(length) / 7)
    values = 200 + week + rng.normal(size=(series, length)).cumsum(axis=1) + 3 * rng.normal(size=(series, length))
    times = np.tile(pd.date_range("2015-01-01", periods=length), series)
    return values, pd.DataFrame({"unique_id": np.arange(series).repeat(length), "ds": times, "y": values.ravel()})


def vendors_call(vendor, histories):
    """The deciles (B, H, 9) from one batch that is no longer than it must be, and the seconds that it took."""
    heads = {"use_continuous_quantile_head": True, "fix_quantile_crossing": True}
    vendor.compile(
        timesfm.ForecastConfig(max(map(len, histories)), HORIZON, per_core_batch_size=len(histories), **heads)
    )
    return least_time(lambda: vendor.forecast(HORIZON, list(histories))[1][..., 1:], repeats=1)


def check_equal(ours, theirs, histories):
    worst = np.max(np.abs(ours - theirs) / np.array([np.std(history) for history in histories])[:, None, None])
    print(f"They differ by at most {worst:.1e} standard deviations.")
    if not worst < 1e-4:
        raise SystemExit("The forecasts are not the vendor's.")


def long_backtest(vendor, origins=1000, length=2000):
    (values,), table = daily(1, length)
    log, ours = least_time(lambda: backtest(table, horizon=HORIZON, origins=origins, model=vendor, cache=False), 1)
    half = SAMPLE // 2
    sample = np.add.outer([origins // 4, 3 * origins // 4], np.arange(half) - half // 2).ravel()
    histories = [values[: length - HORIZON - origins + 1 + origin] for origin in sample]
    answers, seconds = zip(vendors_call(vendor, histories[:half]), vendors_call(vendor, histories[half:]), strict=True)
    theirs = sum(seconds) * origins / SAMPLE
    print(f"TimesFM, {origins:,} origins of one series: {ours:.1f} s; the vendor {theirs:.0f} s, by {SAMPLE} of them")
    check_equal(log[COLUMNS].to_numpy().reshape(origins, HORIZON, -1)[sample], np.concatenate(answers), histories)
    judge("TimesFM backtest of 1,000 origins, speed over the vendor's batched calls", theirs / ours, least=15)


def first_forecast_of_a_panel(vendor, series=500, length=400):
    values, table = daily(series, length)
    audits = []
    job = {"horizon": HORIZON, "on_audit": audits.append, "cache": False}
    forecast(daily(40, length)[1], model="seasonal-naive", **job)  # loads or compiles the kernels
    future, ours = least_time(lambda: forecast(table, model=vendor, **job), repeats=1)
    expected, seconds = vendors_call(vendor, values[:SAMPLE])
    theirs = seconds * series / SAMPLE
    print(f"TimesFM, first forecast of {series} series: {ours:.0f} s; the vendor {theirs:.0f} s, by {SAMPLE} of them")
    check_equal(future["point"].to_numpy().reshape(series, HORIZON, 1)[:SAMPLE], expected[..., 4:5], values[:SAMPLE])
    judge("first forecast of 500 series with TimesFM, time over the vendor's one call", ours / theirs, most=2)
    judge("the same, past origins a series", audits[-1].by_step["n"].sum() / series / HORIZON, least=7)


def first_forecast_of_one_series(length=730):
    model = load_model("chronos-2", device="cpu")
    job = {"horizon": HORIZON, "model": model, "on_audit": id}
    with patch.object(model, "predict", wraps=model.predict) as predict:
        _, seconds = least_time(lambda: forecast(daily(1, length)[1], **job), repeats=1)
    calls = sum(len(call.args[0]) for call in predict.call_args_list)
    print(f"Chronos-2, first forecast of one series of {length} days: {seconds:.0f} s")
    judge("first forecast of one series with Chronos-2, model calls", calls, most=130)


def memory_with_categories(length=2100):
    table = daily(1, length)[1].assign(event=np.random.default_rng(0).choice(list("abcdefghijk"), length))
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(file := Path(folder, "series.parquet"))
        flags = "--model", "chronos-2", "--device", "cpu", "--covariate", "event", "--origins", 64, "--no-cache"
        out = "--out", Path(folder, "log.parquet")
        _, cost = command_cost("-m", "tsfm_calib", "backtest", file, "--horizon", HORIZON, *flags, *out)
    print(f"Chronos-2, 64 origins with a covariate of 11 categories: {cost}")
    judge("Chronos-2 with a covariate of 11 categories, GB", cost.peak, most=2)


def load_timesfm():
    return timesfm.TimesFM_2p5_200M_torch.from_pretrained(find_model("timesfm-2.5").official, torch_compile=False)


if __name__ == "__main__":
    logging.getLogger("tsfm_calib").setLevel(logging.ERROR)
    memory_with_categories()
    first_forecast_of_one_series()
    loaded = load_timesfm()
    long_backtest(loaded)
    first_forecast_of_a_panel(loaded)
