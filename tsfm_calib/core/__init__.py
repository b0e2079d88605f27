"""What every part shares: the typed tables, time, quantile levels, and messages."""
