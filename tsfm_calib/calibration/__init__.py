"""The one place that decides what has matured.

A `Panel` splits a log's series into pools. Each `Pool` merges new rows with its pending ones, lays out a tape of
events in time order, and has its own copy of the corrector play it. A replay is one update of an empty panel.
"""
