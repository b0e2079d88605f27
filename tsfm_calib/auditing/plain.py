# ruff: noqa
# fmt: off
from tsfm_calib.reporting.results import json_pieces, ROWS_AT_ONCE
