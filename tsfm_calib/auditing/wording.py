# ruff: noqa
# fmt: off
from tsfm_calib.formatting import NONE, count, number, percent
from tsfm_calib.reporting.findings import STEP_FEEDBACK
