"""A model's forecasts from rolling origins.

`series` puts a table on its calendars, `origins` chooses the cutoffs, `backtester` calls the model there, and
`forecasts` makes a log of the answers. `rolling` takes these four steps for a backtest; `forecasting` and `paths` take
them too, at origins of their own.
"""
