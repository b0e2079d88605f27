# ruff: noqa
# fmt: off
from tsfm_calib.reporting.tables import FIGURES, Ranking, TextTable as Table
