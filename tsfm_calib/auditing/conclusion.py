# ruff: noqa
# fmt: off
from tsfm_calib.auditing.result import AuditResult, conclude
