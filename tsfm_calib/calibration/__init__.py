"""Calibration, and the one place that decides which outcomes have matured.

The verbs read their input, and hand it to a `Job`. That mixes the logs of several models into one (`combination`), and
updates its `Engine`. The engine assigns the series to pools (`assignment`), and has a `worker` update each. A `Pool`
merges the new rows with its pending ones, puts them in a `schedule` of what to learn and what to issue, and has its own
copy of the corrector replay that. To calibrate a whole log is one update of an empty engine, even if the log is taken
in `pieces`. `state` stores an engine in a file.

A job that lasts takes each update through `revisions`. That holds the outcomes against those `received` before, and has
the `journal` replay the latest updates if one has changed, while the record keeps what was `published`. `reruns` knows
the last update when it comes again mended, `releases` replays actuals that date their revisions, and `model_changes`
guards the model. `journal_file` stores the journal beside the state.
"""
