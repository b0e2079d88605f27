"""What covariates, holidays and the time of year do to a series, learned from its whole history at no model call.

`design` turns them into the columns of a regression, `baseline` removes what a series does by itself, `regression`
and `closures` learn from what is left, and `fitting` puts these together for a panel as it was known at one time.
"""
