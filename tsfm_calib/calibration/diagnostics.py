"""What an update had to repair, assume or leave alone, and the notes that say so."""

from collections import Counter
from dataclasses import dataclass, field

from tsfm_calib.calibration.history import LONG_HISTORY
from tsfm_calib.messages import abbreviate, note

ABOUT_ROWS = {
    "crossed": "The model's quantiles were crossed in {} rows, and were put in order.",
    "clamped": "In {} rows the outer levels only repeat the inner ones. Their tails were extended instead.",
    "holed": "{} rows had missing or infinite quantiles, which were filled in from the others.",
    "empty": "{} rows have no finite forecast, and are left empty.",
    "infinite": "{} outcomes are infinite, and count as missing.",
    "outside": "{} outcomes lie outside --lower or --upper. Check the bounds.",
    "stale": (
        "{} rows are older than outcomes that the state has learned. They keep the model's own values, "
        "and are not learned from again."
    ),
    "unmatched": "{} of the actuals match no pending forecast, and were not used.",
    "warm-up": "{} rows had too little history, and keep the model's own values (calibrated = false).",
}
ABOUT_SERIES = {
    "floored": f"Floored at zero after {LONG_HISTORY} outcomes with none negative: {{}}. --no-floor turns this off.",
    "uncalibrated": "Too little history to calibrate, or no error in it to learn from: {}.",
    "moved": "Behind the other series in time, and so starting afresh apart from them: {}.",
}


@dataclass
class Diagnostics:
    rows: Counter[str] = field(default_factory=Counter)
    series: dict[str, set[str]] = field(default_factory=lambda: {kind: set() for kind in ABOUT_SERIES})
    remarks: list[str] = field(default_factory=list)

    def add(self, other: "Diagnostics") -> None:
        self.rows.update(other.rows)
        self.remarks += other.remarks
        for kind, names in other.series.items():
            self.series[kind] |= names

    def report(self) -> None:
        for kind, text in ABOUT_ROWS.items():
            if self.rows[kind]:
                note(text.format(f"{self.rows[kind]:,}"))
        for kind, text in ABOUT_SERIES.items():
            if self.series[kind]:
                note(text.format(abbreviate(sorted(self.series[kind]))))
        for remark in dict.fromkeys(self.remarks):
            note(remark)
