"""Forecasting the future: backtest the recent past, calibrate, and give the quantiles from the end of each series.

`request` checks the keywords and reads the series. `status` says what a calibration job knows of each series,
`planning` at which origins the models are then needed, and `future` runs them there and updates the job. The job may
come from a state file, or last in memory.
"""
