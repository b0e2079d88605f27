"""Tables in and out. docs/guides/files.md lists what is understood.

A table passes one way, through three stages that `reading` calls in turn:

1. `sources` loads a file or a frame as a `Table`, as it was found, with one of `formats`. `joining`
   stacks many files into one.
2. `detect` finds its columns and types them, as `series` or as `logs`.
3. `outcomes` matches actuals with a log.

`writing` is the way out.
"""

from tsfm_calib.core.keywords import Reading
from tsfm_calib.io.formats.frames import like_input
from tsfm_calib.io.outcomes import aligned, check_matches, with_actuals
from tsfm_calib.io.reading import (
    first_source,
    is_one_log,
    log_name,
    named_sources,
    read_actuals,
    read_log,
    read_log_and_actuals,
    read_logs,
    read_series,
    read_series_or_logs,
    with_outcomes,
)
from tsfm_calib.io.sources import is_list_of_tables
from tsfm_calib.io.writing import OutputOptions, check_out, check_report, write_table

__all__ = [
    "OutputOptions",
    "Reading",
    "aligned",
    "check_matches",
    "check_out",
    "check_report",
    "first_source",
    "is_list_of_tables",
    "is_one_log",
    "like_input",
    "log_name",
    "named_sources",
    "read_actuals",
    "read_log",
    "read_log_and_actuals",
    "read_logs",
    "read_series",
    "read_series_or_logs",
    "with_actuals",
    "with_outcomes",
    "write_table",
]
