"""Results in words, tables, JSON, charts and web pages. Only `charts` and the modules that draw import matplotlib."""
