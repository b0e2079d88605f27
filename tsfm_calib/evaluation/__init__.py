"""Models and methods, scored on the same rows of each data set.

`data_sets` reads a task file. A `study` takes one data set from its keywords to its `leaderboard`: `candidates` names
the inputs and the methods, `benchmark` runs each method on each model's log, `scaled` has the scores that benchmarks
publish, and `bootstrap` tells a difference from noise. `standings` ranks across data sets, by the figures of `skill`.
"""
