"""What reaches a corrector of the user's covariates, and of a country's holidays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from synthetic import make_log
from tsfm_calib import Calibrator, Corrector, InputError, calibrate
from tsfm_calib.calibration.covariates import holiday_calendar
from tsfm_calib.core import limits


@dataclass
class Echo(Corrector):
    """Explains each row by its first four features, and by how many of them are categorical."""

    uses_covariates = True
    explains = ("a", "b", "c", "d", "categorical")

    def learn(self, rows):
        assert rows.features.shape[1] == len(self.exogenous)

    def predict(self, rows):
        rows.memo[:, : rows.features.shape[1]] = rows.features
        rows.memo[:, 4] = sum(one.categorical for one in self.exogenous)
        return rows.quantiles


def seen(log, **keywords):
    return calibrate(log, method=Echo, explain=True, **keywords)


def test_numbers_pass_as_they_are_and_text_as_codes():
    log = make_log(1, 4, 1).assign(price=[1.5, None, np.inf, 4], event=["sale", None, "fair", "sale"])
    result = seen(log, covariates=["price", "event"])
    np.testing.assert_array_equal(result["a"], [1.5, np.nan, np.nan, 4])
    assert result["b"][0] == result["b"][3] != result["b"][2] and np.isnan(result["b"][1])
    assert (result["categorical"] == 1).all()


def test_a_covariate_keeps_its_kind_from_its_first_value_on(tmp_path):
    log, keywords = make_log(1, 5, 1), {"covariates": ["event", "price"], "state": tmp_path / "state"}
    days = [(np.nan, None), ("7", 1.0), (7.0, "2.5"), ("new", None)]
    result = pd.concat(seen(log[k : k + 1].assign(event=a, price=b), **keywords) for k, (a, b) in enumerate(days))
    assert result["a"][1] == result["a"][2] != result["a"][3]
    np.testing.assert_array_equal(result["b"], [np.nan, 1, 2.5, np.nan])
    with pytest.raises(InputError, match="price has held numbers so far, but data row 1 has 'high'"):
        seen(log[4:].assign(event="a", price="high"), **keywords)
    with pytest.raises(InputError, match="made with the covariates event, price, not None"):
        seen(log[4:], state=tmp_path / "state")


@pytest.mark.parametrize("spelling", ["{:.2f}", "${:.2f}"])
def test_a_word_among_numbers_is_a_missing_value(spelling, tmp_path, caplog):
    log = make_log(1, 20, 1)
    prices = np.arange(20) + 0.25
    log.assign(price=[*map(spelling.format, prices[:-1]), "tbd"]).to_csv(tmp_path / "log.csv", index=False)
    keywords = {"covariates": "price", "state": tmp_path / "state"}
    np.testing.assert_array_equal(seen(tmp_path / "log.csv", **keywords)["a"], [*prices[:-1], np.nan])
    assert caplog.text.count("row 20, column price has 'tbd' among numbers") == 1
    assert seen(make_log(1, 21, 1).tail(1).assign(price="tbd"), **keywords)["a"].isna().all()


def test_what_a_calendar_of_holidays_lacks_is_told_once_in_each_run(caplog):
    log = make_log(1, 5, 1)
    for _ in range(2):
        seen(log, holidays="GB")
        holiday_calendar("GB", [2024])
    assert caplog.text.count("It lacks Easter Monday") == caplog.text.count("such as GB-ENG") == 2
    caplog.clear()
    seen(log, holidays="GB-ENG")
    assert "holidays=" not in caplog.text
    holiday_calendar("DE", range(1985, 1995))
    assert "Other years count as having none" in caplog.text


def test_holidays_follow_the_local_date():
    ds = pd.to_datetime(
        ["2024-07-03 23:00", "2024-07-04 23:00", "2024-07-07 00:00", "2025-07-04 12:00", "2024-12-30 00:00"]
    )
    ds = ds.tz_localize("America/Los_Angeles")
    log = pd.DataFrame({"unique_id": "a", "cutoff": ds - pd.Timedelta(hours=1), "ds": ds, "y": 0.0, "0.5": 0.0})
    result = seen(log, holidays="us")
    assert result[["a", "c", "d"]].to_numpy().tolist() == [[0, 1, 14], [1, 0, 0], [0, 31, 3], [1, 0, 0], [0, 2, 5]]
    assert result["b"][1] == result["b"][3] and result["b"].count() == 2


def test_a_part_of_a_country_has_its_own_holidays():
    epiphany = make_log(1, 5, 1).tail(1)
    assert [seen(epiphany, holidays=place)["a"].item() for place in ("DE", "DE-BY")] == [0, 1]


def test_pieces_see_what_a_frame_sees(tmp_path, monkeypatch):
    log = make_log(2, 1500, 2)
    log["event"] = pd.Series(np.where(log.index % 7 == 0, "sale", None)).where(log.index > 5500)
    log.to_parquet(tmp_path / "log.parquet")
    monkeypatch.setattr(limits, "MOST_HELD", 0)
    out = seen(tmp_path / "log.parquet", covariates="event", out=tmp_path / "out.parquet")
    columns = ["a", "categorical"]
    pd.testing.assert_frame_equal(pd.read_parquet(out)[columns], seen(log, covariates="event")[columns])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariates": ["price"]}, "no column price"),
        ({"covariates": "y"}, "is the outcome"),
        ({"covariates": np.ones(5)}, "names of columns"),
        ({"holidays": "Atlantis"}, "no known country"),
        ({"holidays": "DE-XX"}, "Its parts are: BB"),
        ({"holidays": "US"}, "needs dates"),
    ],
)
def test_what_cannot_be_a_covariate_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        Calibrator(Echo, **keywords).update(make_log(1, 5, 1).assign(cutoff=range(5), ds=range(1, 6)))


def test_a_method_that_uses_none_says_so(caplog):
    calibrate(make_log(1, 5).assign(price=1.0), method="native", covariates="price")
    assert "learns nothing from covariates" in caplog.text
