"""Calibration, and the one place that decides which outcomes have matured.

`calibrate` and `Calibrator` read their input, and hand it to an `Engine`. That assigns the series to pools
(`assignment`), and has a `worker` update each. A `Pool` merges the new rows with its pending ones, puts them in a
`schedule` of what to learn and what to issue, and has its own copy of the corrector replay that. To calibrate a whole
log is one update of an empty engine. `state` stores an engine in a file.
"""
