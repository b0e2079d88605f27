"""What `evaluate` returns."""

import os
from collections.abc import Callable
from typing import Any

import pandas as pd

from tsfm_calib.auditing.conclusion import AuditResult
from tsfm_calib.auditing.result import Audit
from tsfm_calib.auditing.text import ranking_text
from tsfm_calib.evaluation.benchmark import Benchmark, Entry, Failure
from tsfm_calib.evaluation.display import ranking
from tsfm_calib.evaluation.leaderboard import leaderboard


class Evaluation:
    """A leaderboard of models and methods. Print it to read it.

    leaderboard: a frame with a row for each model and method, best first.
    failures: a frame of the models and methods that failed, with the error of each.
    audits: the audit of each (model, method) on the scored rows, with the model's own quantiles as `before`.
    """

    def __init__(self, contest: Benchmark, convert: Callable[[pd.DataFrame], Any]) -> None:
        board = leaderboard(contest)
        sides = [_sides(contest, contest.entries[place]) for place in board.index]
        self._ranking, self._best = ranking(contest, board), sides[0]
        self._board = board.reset_index(drop=True)
        self.leaderboard = convert(self._board.copy())
        self.failures = convert(pd.DataFrame(contest.failures, columns=Failure._fields, dtype="string"))
        names = zip(board["model"], board["method"], strict=True)
        self.audits = {name: Audit(*pair, convert) for name, pair in zip(names, sides, strict=True)}

    def report(self, path: str | os.PathLike[str], *, title: str = "Evaluation") -> None:
        """Write the leaderboard and the audit of its first entry: one HTML file that needs no network."""
        from tsfm_calib.reporting.page import write_report

        write_report(path, title, *self._best, self._ranking)

    def __repr__(self) -> str:
        return ranking_text(self._ranking)

    def _repr_html_(self) -> str:
        from tsfm_calib.reporting.page import ranking_card

        return ranking_card(self._ranking)


def _sides(contest: Benchmark, entry: Entry) -> tuple[AuditResult, AuditResult | None]:
    baseline = contest.baseline(entry.model)
    return entry.scores.found, None if baseline is None or baseline is entry else baseline.scores.found
