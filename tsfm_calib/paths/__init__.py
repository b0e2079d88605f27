"""Sample paths, and through them the quantiles of totals over the horizon or over series.

`sampling` draws them from a log or from series, in the `direct` or the `iterative` form. `draws` makes tables of them.
By default a total needs no paths: see `decisions/`.
"""
