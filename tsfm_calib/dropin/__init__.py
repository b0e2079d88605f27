"""A model that stands in for a Chronos pipeline, and corrects its forecasts.

`frames` turns Chronos' frames into a series table, and a forecast back into its layout. `memory` keeps what was learned
from earlier calls, and says what a new call may use. `benchmarks` turns those of fev and GluonTS into such calls.
"""
