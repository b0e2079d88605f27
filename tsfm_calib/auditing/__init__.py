"""The audit's statistics. `tsfm_calib.reporting` puts them into words and pictures.

An audit runs in three stages, so that a log need not fit in memory or on one machine: `summarize` each group of whole
series under one `AuditConfig`, `merge` the small summaries, and `conclude`.
"""
