"""The audit in plain words: can the intervals be trusted, where do they fail, and what to run next."""

from collections.abc import Mapping

import pandas as pd

from tsfm_calib.auditing.config import Band, tail
from tsfm_calib.auditing.result import FEWEST_PERIODS, PROOF, AuditResult, margin
from tsfm_calib.auditing.statistics import SIGNIFICANCE
from tsfm_calib.core.formatting import counted, moment, percent
from tsfm_calib.core.levels import level_name
from tsfm_calib.core.messages import Option, names_flags
from tsfm_calib.reporting.harm import led_by_harm
from tsfm_calib.reporting.parts import Statement

MANY_TIES = 0.02
STEP_FEEDBACK = (
    "These are next-period intervals: each used the outcomes up to the period before its target (feedback: step). "
    "Do not rank them against intervals fixed at the origin."
)
PLACES = {
    "series": "in series {}",
    "step": "at step {}",
    "regime": "after {} periods",
    "width": "where the interval is {}",
    "hour": "at {}",
    "weekday": "on {}",
    "month": "in {}",
}


def statement(result: AuditResult, before: AuditResult | None = None, *, of_forecast: bool = False) -> Statement:
    """The user of `forecast` has no log and no window, so the words `of_forecast` name neither."""
    windowless = f"RMSCE and MaxUC need a series with {result.config.window} target times. Try a smaller window."
    of_coverage = Statement(
        verdict=result.coverage_verdict,
        headline=_headline(result),
        scope=_scope(result),
        caveat=STEP_FEEDBACK if result.config.feedback == "step" else "",
        findings=_findings(result) + [windowless] * (pd.isna(result.figures["rmsce"]) and not of_forecast),
        advice=_forecast_advice(result) if of_forecast else _advice(result),
        notices=[notice.message for notice in result.notices],
        change=change(result.figures, before.figures, "the forecasts before") if before else "",
        earlier_verdict=before.verdict if before else "",
    )
    return led_by_harm(
        of_coverage,
        result.harm,
        result.config.codec,
        subject="The correction" if result.config.recalibrated else "The change from the earlier log",
        advice=_harm_advice(result, of_forecast=of_forecast),
    )


def change(after: Mapping[str, float], before: Mapping[str, float], earlier: str) -> str:
    """One sentence on coverage and on the proper score, against the forecasts that are called `earlier`."""
    old, new = percent(before["coverage"]), percent(after["coverage"])
    text = f"Against {earlier}, coverage {f'stays at {new}' if old == new else f'goes from {old} to {new}'}"
    if not (before["pinball_loss"] > 0 and after["pinball_loss"] >= 0):
        return f"{text}."
    gain = 1 - after["pinball_loss"] / before["pinball_loss"]
    loss = "the same" if abs(gain) < 0.0005 else f"{percent(abs(gain))} {'lower' if gain > 0 else 'higher'}"
    if gain < -2:
        loss = f"{1 - gain:,.0f} times as high"
    return f"{text}, and the forecast error (pinball loss) is {loss}."


def fault_word(band: Band, covers_too_much: bool) -> str:
    return (("narrow", "wide") if band.two_sided else ("tight", "loose"))[bool(covers_too_much)]


def code(command: str, call: str) -> str:
    """What to type: the `command`, or in Python the `call`."""
    return f"`{command if names_flags() else call}`"


def drift_check() -> str:
    return code("tsfm-calib audit --state FILE --check", "tsfm_calib.audit(state=FILE)")


def _scope(result: AuditResult) -> str:
    counts, rolling = result.counts, result.rolling
    span = f"{moment(rolling['start'].iloc[0])} to {moment(rolling['end'].iloc[-1])}"
    waiting = f" ({counts['no_outcome']:,} more without an outcome)" if counts["no_outcome"] else ""
    return f"{counted(counts['scored'], 'forecast')}{waiting} of {counted(counts['series'], 'series')}, {span}"


def _headline(result: AuditResult) -> str:
    band, pooled, covers = result.config.band, result.pooled, percent(result.figures["coverage"])
    fault = fault_word(band, pooled["error"] > 0 or result.loose)
    if result.coverage_verdict == "calibrated":
        return f"The {band.name} can be trusted on this log: it covers {covers}, and no test finds a material error."
    if result.coverage_verdict == "miscalibrated":
        if result.tests["failed"].iloc[0] or (result.loose and _tails(result)):
            return f"The {band.name} is too {fault}: it covers {covers}."
        return f"The {band.name} covers {covers} on average, but that hides errors that chance does not explain."
    between = f"{percent(pooled['low'], 0)} to {percent(pooled['high'], 0)}"
    if result.loose or abs(pooled["error"]) > max(band.tolerance, margin(pooled) - abs(pooled["error"])):
        return (
            f"The {band.name} looks too {fault}: it has covered {covers} (95% confidence: {between}). But the log is "
            "too short to tell that from a passing spell."
        )
    if margin(pooled) <= PROOF * band.tolerance:
        return (
            f"The {band.name} has covered {covers} so far (95% confidence: {between}). But the log spans too little "
            "time to tell whether that holds in other periods."
        )
    return f"There is too little data to tell. The {band.name} covers {covers}, but its true rate may be {between}."


def _findings(result: AuditResult) -> list[str]:
    """Where the intervals fail, then what else a reader should know."""
    config, pooled = result.config, result.pooled
    sentences = [*_tails(result), *_swings(result)]
    for name, table in result.groups.items():
        sentences += _odd_group(result, table, PLACES[name])
    for name, table in result.columns.items():
        sentences += _odd_group(result, table, f"where {name} is {{}}")
    if result.coverage_verdict == "calibrated" and result.tests["adjusted_p_value"].iloc[0] < SIGNIFICANCE:
        sentences.append(f"Coverage differs from nominal, but by under {100 * config.band.tolerance:.2g} points.")
    if result.coverage_verdict == "calibrated" and _unsteady(result):
        sentences.append("Rolling coverage strays more than chance explains, though too little to fail a test.")
    if result.coverage_verdict == "calibrated" and pooled["periods"] < FEWEST_PERIODS:
        sentences.append(
            f"The log has only {counted(result.origins, 'origin')}, so the verdict rests on its many series, which "
            "miss largely apart from each other. It says little of other seasons."
        )
    if result.coverage_verdict == "inconclusive" and pooled["effective_n"] < 0.8 * pooled["n"]:
        sentences.append(
            f"The {counted(result.counts['scored'], 'row')} overlap or share their dates, and are worth about "
            f"{pooled['effective_n']:,.0f} independent ones."
        )
    if pooled["on_bound"] > MANY_TIES:
        sentences.append(
            f"{percent(pooled['on_bound'], 0)} of outcomes equal a bound. They count as covered, and the excess "
            "coverage that they bring is not held against that bound."
        )
    return sentences


def _advice(result: AuditResult) -> str:
    log = result.config.source
    own_log = "LOG" if result.config.recalibrated else log
    evaluate = code(f"tsfm-calib evaluate {own_log} --out results", "tsfm_calib.evaluate(log)")
    if result.verdict == "calibrated" and result.notices:
        return "The interval needs no repair, but mend the problems in the log before you rely on the rest of it."
    if result.verdict == "calibrated" and _unsteady(result) and not result.config.recalibrated:
        return f"No repair is urgent. {evaluate} shows whether one would still help."
    if result.verdict == "calibrated":
        return f"Nothing needs repair. To catch a later drift, keep a state: {drift_check()}."
    if result.verdict == "inconclusive":
        enough = result.origins + result.more_origins
        backtest = code(
            f"tsfm-calib backtest SERIES --horizon H --origins {enough} --out LOG",
            f"tsfm_calib.backtest(series, horizon=H, origins={enough})",
        )
        return f"{_more_origins(result, 'log')} {backtest} makes a longer one."
    if _steered(result):
        unsteered = code("--method auto --option steering=0", 'method="auto", option={"steering": 0}')
        return (
            "If single forecasts matter more to you than rolling coverage, calibrate the model's own log with "
            f"{unsteered}."
        )
    if result.config.recalibrated:
        return f"Compare other methods on the model's own log: {evaluate}."
    repair = code(f"tsfm-calib calibrate {log} --out new.parquet", "new = tsfm_calib.calibrate(log)")
    compare = code(f"tsfm-calib audit new.parquet --before {log}", "tsfm_calib.audit(new, before=log)")
    return f"Run {repair}, then {compare}."


def _harm_advice(result: AuditResult, *, of_forecast: bool) -> str:
    if of_forecast:
        evaluate = code(
            "tsfm-calib evaluate SERIES --horizon H --out results", "tsfm_calib.evaluate(series, horizon=H)"
        )
        return f"`{Option('method', 'native')}` gives the model's own forecast, and {evaluate} compares other methods."
    evaluate = code("tsfm-calib evaluate LOG --out results", "tsfm_calib.evaluate(log)")
    rest = "" if result.harm and result.harm.proven else " until a longer log settles it"
    return f"Keep to the earlier forecasts{rest}. Compare other methods on the model's own log: {evaluate}."


def _forecast_advice(result: AuditResult) -> str:
    if result.verdict == "inconclusive":
        enough = result.origins + result.more_origins
        flag = f"`{Option('origins', enough)}`"
        return f"{_more_origins(result, 'backtest')} If the series are long enough, forecast with {flag}."
    if result.verdict == "miscalibrated":
        evaluate = code(
            "tsfm-calib evaluate SERIES --horizon H --out results", "tsfm_calib.evaluate(series, horizon=H)"
        )
        return f"Compare other models and methods on these series: {evaluate}."
    return _advice(result)


def _more_origins(result: AuditResult, source: str) -> str:
    return f"About {counted(result.more_origins, 'more origin')} would settle it; the {source} has {result.origins:,}."


def _unsteady(result: AuditResult) -> bool:
    return result.figures["rmsce"] > result.chance["rmsce"][1] and result.pooled["on_bound"] <= MANY_TIES


def _steered(result: AuditResult) -> bool:
    return result.config.recalibrated and result.figures["rmsce"] < result.chance["rmsce"][0]


def _tails(result: AuditResult) -> list[str]:
    failed, sentences = set(result.tests["scope"][result.tests["failed"]]), []
    for level in result.config.judged:
        if f"quantile {level_name(level)}" in failed:
            seen, due = percent(1 - result.levels.at[level, "coverage"]), 100 * tail(level).miss_rate
            side = "below" if level < 0.5 else "above"
            sentences.append(f"{seen} of outcomes fall {side} the {level_name(level)} quantile, where {due:g}% should.")
    return sentences


def _swings(result: AuditResult) -> list[str]:
    tests, sentences = result.tests, []
    failed = tests[tests["failed"] & tests["test"].str.match("christoffersen|dynamic")]
    swing = (failed["error"].max() ** 2 - tests["error"].iloc[0] ** 2) if len(failed) else 0
    if swing > result.config.band.tolerance**2:
        sentences.append(
            "Misses can be foreseen: past misses and the interval's width predict swings in coverage of about "
            f"{100 * swing**0.5:.2g} points."
        )
        if _steered(result):
            sentences.append(
                "Rolling coverage is steadier than chance would leave it: the corrector makes up for runs of misses "
                "and of hits. That holds the average, at some cost to single forecasts."
            )
    if result.coverage_verdict == "miscalibrated":
        for period in result.worst_periods.head(1).query("coverage < chance_low").itertuples():
            sentences.append(
                f"The worst period, {moment(period.start)} to {moment(period.end)}, has {percent(period.coverage)} "
                "coverage."
            )
    return sentences


def _odd_group(result: AuditResult, table: pd.DataFrame, place: str) -> list[str]:
    """The group that is furthest off, if that is beyond chance, material, and unlike the log as a whole."""
    tolerance, overall = result.config.band.tolerance, result.pooled["error"]
    odd = table[
        (table["p_value"] * len(table) * len(result.groups) < SIGNIFICANCE)
        & (table["error"].abs() > tolerance)
        & ((table["error"] - overall).abs() > tolerance)
    ]
    if odd.empty:
        return []
    worst = odd["error"].abs().idxmax()
    row = odd.loc[worst]
    return [
        f"Coverage is {percent(row['coverage'])} {str(worst).join(place.rsplit('{}', 1))} "
        f"(95% confidence: {percent(row['low'], 0)} to {percent(row['high'], 0)})."
    ]
