# ruff: noqa
# fmt: off
from tsfm_calib.reporting.tables import ranking_text
