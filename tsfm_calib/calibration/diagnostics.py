"""What an update met on its way. The workers count it, and it is told once, for the whole log."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from tsfm_calib.calibration.history import LONG_HISTORY
from tsfm_calib.core.formatting import counted
from tsfm_calib.core.messages import Kind, Option, abbreviate, note

KINDS = {"warm-up": Kind.WARM_UP, "crossed": Kind.ROUTINE, "floored": Kind.ROUTINE}  # of the findings that have one


@dataclass
class Diagnostics:
    rows: Counter[str] = field(default_factory=Counter)  # by the keys of `_about_rows`
    series: defaultdict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # by those of `_about_series`
    remarks: list[str] = field(default_factory=list)  # the corrector's own
    outcomes: list[int] = field(default_factory=list)  # that the corrections rest on, as `tails` counts them

    def add(self, other: "Diagnostics") -> None:
        self.rows.update(other.rows)
        self.remarks += other.remarks
        self.outcomes += other.outcomes
        for finding, names in other.series.items():
            self.series[finding] |= names

    def report(self) -> None:
        for finding in _about_rows(0):
            if count := self.rows[finding]:
                note(_about_rows(count)[finding], kind=KINDS.get(finding, Kind.REMARK))
        for finding in _about_series(""):
            if names := self.series[finding]:
                note(_about_series(abbreviate(sorted(names)))[finding], kind=KINDS.get(finding, Kind.REMARK))
        self.report_remarks()

    def report_remarks(self, kind: Kind = Kind.REMARK) -> None:
        for remark in dict.fromkeys(self.remarks):
            note(remark, kind=kind)


def _about_rows(count: int) -> dict[str, str]:
    """How each finding is told of so many rows, in the order of telling."""
    one = count == 1
    rows = counted(count, "row")
    outcomes = counted(count, "outcome")
    are = "is" if one else "are"
    s = "s" if one else ""
    return {
        "crossed": f"The model's quantiles were crossed in {rows}, and were put in order.",
        "clamped": f"In {rows} the outer levels only repeat the inner ones. Their tails were extended instead.",
        "holed": f"{rows} had missing or infinite quantiles, which were filled in from the others.",
        "empty": f"{rows} {'has' if one else 'have'} no finite forecast, and {are} left empty.",
        "infinite": f"{outcomes} {are} infinite, and count{s} as missing.",
        "outside": f"{outcomes} lie{s} outside {Option('lower')} or {Option('upper')}. Check the bounds.",
        "stale": (
            f"{rows} {are} older than outcomes that the state has learned. {'It' if one else 'They'} keep{s} the "
            f"model's own values, and {are} not learned from again."
        ),
        "unmatched": (
            f"{count:,} of the actuals {'matches' if one else 'match'} no pending forecast, and "
            f"{'was' if one else 'were'} not used."
        ),
        "warm-up": f"{rows} had too little history, and keep{s} the model's own values (calibrated = false).",
    }


def _about_series(names: str) -> dict[str, str]:
    """How each finding is told of some series, in the order of telling."""
    return {
        "floored": (
            f"Floored at zero after {LONG_HISTORY} outcomes with none negative: {names}. {Option('floor', False)} "
            "turns this off."
        ),
        "uncalibrated": f"Too little history to calibrate, or no error in it to learn from: {names}.",
        "moved": f"Behind the other series in time, and so starting afresh apart from them: {names}.",
        "returned": f"Back after a long silence, and so starting as newcomers: {names}.",
        "withdrawn": f"Back at earlier dates, so the forecasts that had leapt ahead are dropped as mistyped: {names}.",
    }
