"""What the cells of a `Table` mean: its keys, times, numbers and forecasts. Nothing here knows a file's format."""
