"""What `evaluate` returns."""

import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd

from tsfm_calib.auditing.result import AuditResult
from tsfm_calib.io import like_input
from tsfm_calib.reporting.markup import as_latex, as_markdown
from tsfm_calib.reporting.parts import Ranking, Subject, ranking_text
from tsfm_calib.reporting.results import Audit


class Evaluation:
    """A leaderboard of models and methods. Print it to read it.

    Attributes
    ----------
    leaderboard : frame
        A row for each model and method, best first: by CRPS on one data set, and by win rate across several.
    by_data_set : frame or None
        With several data sets, the leaderboard of each, under a column `data_set`.
    failures : frame
        The models and methods that failed, with the error of each.
    audits : dict
        The audit of each (model, method) on the scored rows, with the model's own quantiles as `before`. With several
        data sets, a key is (data set, model, method).
    """

    def __init__(
        self,
        board: pd.DataFrame,
        ranking: Ranking,
        *,
        failures: pd.DataFrame,
        audits: Mapping[Any, tuple[AuditResult, AuditResult | None]],
        subject: Subject,
        like: Any,
        by_data_set: pd.DataFrame | None = None,
    ) -> None:
        convert = partial(like_input, source=like)
        self._ranking = ranking
        self._subject = subject
        self._best = next(iter(audits.values())) if by_data_set is None else None
        self.leaderboard = convert(board)
        self.by_data_set = None if by_data_set is None else convert(by_data_set)
        self.failures = convert(failures.astype("string"))
        self.audits = {key: Audit(*sides, convert) for key, sides in audits.items()}

    def report(self, path: str | os.PathLike[str], *, title: str = "Evaluation") -> None:
        """Write the leaderboard and, of one data set, its first entry's audit: one HTML file that needs no network.

        Parameters
        ----------
        path : path
            Where to write it.
        title : str
            The page's heading.
        """
        from tsfm_calib.reporting.page import write_ranking, write_report

        if self._best is None:
            write_ranking(path, title, self._ranking, self._subject)
        else:
            write_report(path, title, *self._best, self._ranking, self._subject)

    def to_markdown(self) -> str:
        """The printed tables as Markdown."""
        return "\n".join(map(as_markdown, self._ranking.tables))

    def to_latex(self) -> str:
        """The printed tables as LaTeX, for the packages `booktabs` and `graphicx`."""
        return "\n".join(map(as_latex, self._ranking.tables))

    def __repr__(self) -> str:
        return ranking_text(self._ranking)

    def _repr_html_(self) -> str:
        from tsfm_calib.reporting.page import ranking_card

        return ranking_card(self._ranking)
