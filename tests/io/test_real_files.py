"""Files as their publishers saved them."""

import pytest

from tsfm_calib.io import read_log, read_series
from tsfm_calib.messages import InputError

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
