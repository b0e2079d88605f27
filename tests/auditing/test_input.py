"""Broken and odd logs, and the command."""

import json

import numpy as np
import pandas as pd
import pytest

from synthetic import make_log
from tsfm_calib import InputError, audit, calibrate

LOG = make_log(width=1)


def changed(column, value):
    log = LOG.copy()
    log.loc[[7, 700], column] = value
    return log


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is no JSON"))


@pytest.mark.parametrize(
    ("log", "kind", "scored"),
    [
        (changed("0.3", 99.0), "crossed", 1200),
        (changed("0.9", np.inf), "infinite", 1200),
        (changed("0.9", np.nan), "no_bound", 1198),
        (changed("cutoff", LOG["ds"]), "late_cutoff", 1198),
        (pd.concat([LOG, LOG.loc[[7, 700]]]), "duplicate", 1202),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_rows_are_counted_and_located(log, kind, scored):
    found = audit(log).to_dict()
    [notice] = found["notices"]
    assert (notice["kind"], notice["rows"], found["counts"]["scored"]) == (kind, 2, scored)
    assert "s0 at 2020-01-05" in notice["message"]
    assert found["interval_score"] == pytest.approx(audit(LOG).interval_score, rel=0.02)


def test_outer_levels_that_copy_inner_ones_are_noticed():
    assert audit(LOG).notices == []
    [notice] = audit(LOG.assign(**{"0.05": LOG["0.1"], "0.95": LOG["0.9"]})).notices
    assert "0.05 repeats 0.1, 0.95 repeats 0.9" in notice


ODD = {
    "one row": LOG.head(1),
    "one origin": LOG[LOG["cutoff"] == LOG["cutoff"].min()],
    "constant": LOG.assign(**dict.fromkeys(LOG.columns[3:], 5.0)),
    "always missed": LOG.assign(y=1e6),
    "infinite throughout": LOG.assign(**{"0.1": -np.inf, "0.9": np.inf}),
    "an empty level": LOG.assign(**{"0.3": np.nan}),
    "huge": LOG.assign(**LOG.iloc[:, 3:] * 1e150),
    "bounds alone": LOG[["unique_id", "cutoff", "ds", "y", "0.1", "0.9"]],
    "one upper bound": LOG[["unique_id", "cutoff", "ds", "y", "0.9"]],
    "integers": LOG.assign(
        unique_id=LOG.index // 600, cutoff=LOG["cutoff"].dt.day_of_year, ds=LOG["ds"].dt.day_of_year
    ),
    "zoned": LOG.assign(**{name: LOG[name].dt.tz_localize("Europe/Paris") for name in ("cutoff", "ds")}),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ODD)
def test_odd_logs_give_text_and_json(name):
    result = audit(ODD[name])
    assert strict(json.dumps(result.to_dict()))["verdict"] == result.verdict
    assert "nan" not in str(result).lower().split()


@pytest.mark.parametrize("name", ["one row", "infinite throughout", "one upper bound", "integers", "zoned"])
def test_odd_logs_give_a_report(name, tmp_path):
    result = audit(ODD[name], report=tmp_path / "report.html")
    assert result.verdict.capitalize() in (tmp_path / "report.html").read_text("utf-8")


def test_bounds_that_say_nothing_are_not_trusted():
    assert audit(ODD["infinite throughout"]).verdict == audit(ODD["always missed"]).verdict == "miscalibrated"


@pytest.mark.parametrize(
    ("log", "keywords", "words"),
    [
        (LOG, {"level": 95}, "no quantile 0.025 or 0.975"),
        (LOG, {"level": 0.8}, "write 80"),
        (LOG, {"level": 80, "quantile": 0.1}, "one level"),
        (LOG, {"window": 0}, "window is 0"),
        (LOG, {"by": "shop"}, "no such column"),
        (LOG.assign(y=np.nan), {}, "with actuals="),
        (LOG[["unique_id", "cutoff", "ds", "y", "0.5"]], {}, "point forecasts only"),
        (LOG, {"before": LOG.assign(unique_id="other" + LOG["unique_id"])}, "share no series"),
        (LOG, {"report": "no/such/folder/report.html"}, "no folder"),
    ],
)
def test_a_mistake_gets_its_mend(log, keywords, words):
    with pytest.raises(InputError, match=words):
        audit(log, **keywords)


def test_next_period_intervals_say_so():
    result = audit(calibrate(LOG, method="aci", feedback="step"))
    assert result.feedback == "step"
    assert "next-period" in str(result)


@pytest.mark.parametrize(("origins", "width", "status"), [(600, 1, 0), (600, 0.5, 1), (3, 1, 0)])
def test_check_fails_only_on_miscalibration(cli, tmp_path, origins, width, status):
    log = make_log(origins=origins, width=width)
    log.to_csv(tmp_path / "log.csv", index=False)
    ran = cli("audit", tmp_path / "log.csv", "--check", "--json")
    assert ran.status == status
    assert strict(ran.out).keys() >= {"coverage", "rmsce", "max_undercoverage", "verdict"}
    assert strict(ran.out)["coverage"] == pytest.approx(audit(log).coverage)
    assert cli("audit", tmp_path / "log.csv").status == 0


def test_outcomes_may_come_in_a_second_file(cli, tmp_path):
    LOG.drop(columns="y").to_csv(tmp_path / "log.csv", index=False)
    LOG[["unique_id", "ds", "y"]].drop_duplicates().to_csv(tmp_path / "truth.csv", index=False)
    ran = cli("audit", tmp_path / "log.csv", "--actuals", tmp_path / "truth.csv", "--json")
    assert strict(ran.out)["interval_score"] == pytest.approx(audit(LOG).interval_score)
    assert cli("audit", tmp_path / "log.csv").status == 2


def test_column_flags_may_describe_the_earlier_log_alone():
    raw = LOG.rename(columns={"y": "sold"})
    result = audit(calibrate(raw, method="aci", target="sold"), before=raw, target="sold")
    assert result.before.coverage == audit(LOG).coverage


def test_the_report_never_replaces_the_log(cli, tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    assert cli("audit", tmp_path / "log.csv", "--report", tmp_path / "log.csv").status == 2
    assert len(pd.read_csv(tmp_path / "log.csv")) == len(LOG)
