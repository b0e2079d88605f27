"""Calibration, and the one place that decides which outcomes have matured.

The verbs read their input, and hand it to a `Job`. That mixes the logs of several models into one (`combination`), and
updates its `Engine`. The engine assigns the series to pools (`assignment`), and has a `worker` update each. A `Pool`
merges the new rows with its pending ones, puts them in a `schedule` of what to learn and what to issue, and has its own
copy of the corrector replay that. To calibrate a whole log is one update of an empty engine, even if the log is taken
in `pieces`. `state` stores an engine in a file.
"""
