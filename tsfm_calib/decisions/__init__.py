"""What people decide on: totals, peaks, chances, and bands that hold over the whole horizon.

`options` checks what was asked for. `marking` writes that into a log, so that `calibration/figures/` corrects each
figure by its own past. `tables` makes the result.
"""
