# ruff: noqa
# fmt: off
from tsfm_calib.auditing.rows import row_scores
