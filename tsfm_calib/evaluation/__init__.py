"""Models and methods on one data set, scored on the same rows.

`candidates` names the inputs and the methods, `benchmark` runs each method on each model's log, `bootstrap` tells a
difference from noise, and `leaderboard` ranks the entries.
"""
