"""What `evaluate` returns."""

import os
from collections.abc import Callable
from typing import Any

import pandas as pd

from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.evaluation.benchmark import Benchmark, Entry, Failure
from tsfm_calib.evaluation.ranking import ranking
from tsfm_calib.reporting.results import Audit
from tsfm_calib.reporting.tables import ranking_text


class Evaluation:
    """A leaderboard of models and methods. Print it to read it.

    Attributes
    ----------
    leaderboard : frame
        A row for each model and method, best first.
    failures : frame
        The models and methods that failed, with the error of each.
    audits : dict
        The audit of each (model, method) on the scored rows, with the model's own quantiles as `before`.
    """

    def __init__(self, benchmark: Benchmark, board: pd.DataFrame, convert: Callable[[pd.DataFrame], Any]) -> None:
        sides = [_sides(benchmark, benchmark.entries[place]) for place in board.index]
        self._ranking, self._best = ranking(benchmark, board), sides[0]
        self.leaderboard = convert(board.reset_index(drop=True))
        self.failures = convert(pd.DataFrame(benchmark.failures, columns=Failure._fields, dtype="string"))
        names = zip(board["model"], board["method"], strict=True)
        self.audits = {name: Audit(*pair, convert) for name, pair in zip(names, sides, strict=True)}

    def report(self, path: str | os.PathLike[str], *, title: str = "Evaluation") -> None:
        """Write the leaderboard and the audit of its first entry: one HTML file that needs no network.

        Parameters
        ----------
        path : path
            Where to write it.
        title : str
            The page's heading.
        """
        from tsfm_calib.reporting.page import write_report

        write_report(path, title, *self._best, self._ranking)

    def __repr__(self) -> str:
        return ranking_text(self._ranking)

    def _repr_html_(self) -> str:
        from tsfm_calib.reporting.page import ranking_card

        return ranking_card(self._ranking)


def _sides(benchmark: Benchmark, entry: Entry) -> tuple[AuditResult, AuditResult | None]:
    baseline = benchmark.baseline(entry.model)
    return entry.scores.audit, None if baseline is None or baseline is entry else baseline.scores.audit
