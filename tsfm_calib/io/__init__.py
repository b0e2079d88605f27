"""Tables in and out.

`sources` turns a file or a frame into a `Table`, as it was found. `series`, `logs` and `actuals` find its columns and
type them. docs/guides/files.md lists what is understood.
"""

from tsfm_calib.io.frames import like_input
from tsfm_calib.io.reading import (
    read_actuals,
    read_log,
    read_log_and_actuals,
    read_series,
    read_series_or_logs,
    with_actuals,
)
from tsfm_calib.io.table import Reading
from tsfm_calib.io.writing import check_out, write_table

__all__ = [
    "Reading",
    "check_out",
    "like_input",
    "read_actuals",
    "read_log",
    "read_log_and_actuals",
    "read_series",
    "read_series_or_logs",
    "with_actuals",
    "write_table",
]
